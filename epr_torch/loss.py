"""The soft-EPR loss as a module."""

from collections.abc import Sequence

import torch
from torch import Tensor

from epr_torch._interface.attributes import WithOptions
from epr_torch._interface.docstrings import documented
from epr_torch._measures.soft import REDUCTIONS, loss_options, reduced_loss
from epr_torch._options import (
    DEFAULT_ALPHA,
    BackendName,
    IgnoreIndex,
    InputFormat,
    LossReduction,
    Pairs,
    Regions,
    flag,
    one_of,
)
from epr_torch.functional._soft import REDUCTION, soft_epr_loss

__all__ = ["SoftEPRLoss"]


@documented(like=soft_epr_loss, reduction=REDUCTION)
class SoftEPRLoss(WithOptions):
    """1 - soft EPR, from 0 to 2 for each image.

    {definition}

    {options}

    Example:
        >>> import torch
        >>> logits = torch.zeros(1, 3, 4, 4, requires_grad=True)
        >>> criterion = SoftEPRLoss(pairs="all", ignore_index=255)
        >>> criterion(logits, torch.tensor([[[0, 0, 1, 255]] * 4])).backward()
        >>> criterion
        SoftEPRLoss(pairs='all', ignore_index=255)
    """

    _assignable = ("reduction",)

    def __init__(
        self,
        *,
        alpha: float = DEFAULT_ALPHA,
        beta: float | None = None,
        regions: Regions = "label",
        granularity: Sequence[float] | None = None,
        pairs: Pairs = "awps",
        ignore_index: IgnoreIndex = -100,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        from_logits: bool = True,
        backend: BackendName = "auto",
        validate_args: bool = True,
        reduction: LossReduction = "mean",
    ) -> None:
        super().__init__()
        self._options = loss_options(
            alpha=alpha,
            beta=beta,
            regions=regions,
            granularity=granularity,
            pairs=pairs,
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            backend=backend,
            validate_args=validate_args,
        )
        self._from_logits = flag("from_logits", from_logits)
        self.reduction = one_of("reduction", reduction, REDUCTIONS)

    def forward(self, preds: Tensor, target: Tensor | Sequence[Tensor]) -> Tensor:
        """The loss of floating (B, C, H, W) `preds` against (B, H, W) or (B, K, H, W) labels."""
        warned = None if torch.compiler.is_compiling() else vars(self).setdefault("_warned", set())
        return reduced_loss(preds, target, self._options, self._from_logits, self.reduction, warned)
