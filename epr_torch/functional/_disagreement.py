"""Where in an image EPR was lost."""

from collections.abc import Sequence

from torch import Tensor

from epr_torch._inputs.batch import read_batch
from epr_torch._inputs.tensors import Maps
from epr_torch._interface.docstrings import documented
from epr_torch._measures.disagreement import disagreement
from epr_torch._options import (
    DEFAULT_ALPHA,
    BackendName,
    IgnoreIndex,
    InputFormat,
    Regions,
    options_in,
)
from epr_torch._torch import eager


@documented()
@eager
def disagreement_map(
    preds: Maps,
    target: Maps,
    *,
    alpha: float = DEFAULT_ALPHA,
    beta: float | None = None,
    regions: Regions = "label",
    granularity: Sequence[float] | None = None,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    backend: BackendName = "auto",
    validate_args: bool = True,
) -> Tensor | list[Tensor]:
    """Each pixel's share of the score that was lost: on wrongly merged pairs, then on wrongly split ones.

    A pair on which the prediction opposes the summed vote gives half of its |w| / V to each of its two
    pixels, which makes -RPM in all. The shares are zero for an image without a vote.

    {shapes}

    {options}

    Returns:
        A float32 (B, 2, H, W) tensor on the input's device, or a list of (2, H, W) for a list of `preds`.

    Example:
        >>> import torch
        >>> target = torch.tensor([[0, 0, 0, 1]] * 4)
        >>> disagreement_map(torch.zeros_like(target), target).sum((2, 3))  # all merged, nothing split
        tensor([[0.3500, 0.0000]])
    """
    options = options_in(locals())
    return disagreement(read_batch(preds, target, options), options)
