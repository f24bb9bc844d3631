"""The soft-EPR loss as a module."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._inputs.slips.given import Memory
from epr_torch._measures.soft import REDUCTIONS, reduced_loss
from epr_torch._options import (
    DEFAULT_ALPHA,
    BackendName,
    IgnoreIndex,
    InputFormat,
    LossReduction,
    Pairs,
    Regions,
    one_of,
    parse_options,
)
from epr_torch._state.attributes import WithOptions

__all__ = ["SoftEPRLoss"]


class SoftEPRLoss(WithOptions):
    """1 - soft EPR, from 0 to 2 for each image.

    With p the class probabilities, w the annotators' summed vote on the pixels i and j, and V all votes,

        loss = 1 - sum((2 <p_i, p_j> - 1) * w) / V

    That is 1 - EPR, averaged over all the label maps that could be drawn from p. It asks only which pixels belong
    together, and not to which class. To sharpen borders, add it to cross-entropy with window=5 and balanced=True.
    An image without a vote has the loss 0, and is left out of the mean.

    Shapes:
        - `preds`: floating (B, C, H, W) class scores, for any C. One channel stands for the classes (1 - p, p).
        - `target`: labels of shape (B, H, W), (B, K, H, W) for K annotators, or a list in which K may differ.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        pairs: "awps" samples the pairs in the window, and "all" takes every pair.
        balanced: Weigh same-region and different-region pairs equally, so that predicting one region scores 0.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        from_logits: False if `preds` holds probabilities.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        reduction: "mean" or "sum" over the images, or "none" for shape (B,).

    Example:
        >>> import torch
        >>> logits = torch.zeros(1, 3, 4, 4, requires_grad=True)
        >>> criterion = SoftEPRLoss(window=5, balanced=True, ignore_index=255)
        >>> criterion(logits, torch.tensor([[[0, 0, 1, 255]] * 4])).backward()
        >>> criterion
        SoftEPRLoss(window=5, balanced=True, ignore_index=255)
    """

    def __init__(
        self,
        *,
        alpha: float = DEFAULT_ALPHA,
        beta: float | None = None,
        regions: Regions = "label",
        granularity: Sequence[float] | None = None,
        window: int | Sequence[int] | None = None,
        pairs: Pairs = "awps",
        balanced: bool = False,
        ignore_index: IgnoreIndex = -100,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        from_logits: bool = True,
        backend: BackendName = "auto",
        validate_args: bool = True,
        reduction: LossReduction = "mean",
    ) -> None:
        super().__init__()
        options = parse_options(
            alpha=alpha,
            beta=beta,
            regions=regions,
            granularity=granularity,
            window=window,
            pairs=pairs,
            balanced=balanced,
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            from_logits=from_logits,
            backend=backend,
            validate_args=validate_args,
        )
        if not torch.compiler.is_compiling():
            Rule.of(options).prepare()
        self.reduction = one_of("reduction", reduction, REDUCTIONS)
        self._keep(options)

    def _shown(self) -> dict[str, Any]:
        return super()._shown() | {"reduction": self.reduction}

    def forward(self, preds: Tensor, target: Tensor | Sequence[Tensor]) -> Tensor:
        """The loss of floating (B, C, H, W) `preds` against (B, H, W) or (B, K, H, W) labels."""
        memory = None if torch.compiler.is_compiling() else Memory.of(self)
        return reduced_loss(preds, target, self._options, self.reduction, memory)
