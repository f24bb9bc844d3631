"""Adjustable moving window-based pixel-pair sampling (AWPS): which pairs EPR looks at."""

from collections.abc import Sequence

import torch
from torch import Tensor

from epr_torch._awps.pairs import offset_table
from epr_torch._awps.rule import Rule, granularity_of
from epr_torch._inputs.batch import read_lone_target
from epr_torch._inputs.tensors import Maps
from epr_torch._measures.counting import region_sums
from epr_torch._options import DEFAULT_ALPHA, IgnoreIndex, Regions, parse_options
from epr_torch._torch import eager

__all__ = ["measure_granularity", "offsets"]


@eager
def measure_granularity(
    target: Maps, *, regions: Regions = "label", ignore_index: IgnoreIndex = None, spatial_dims: int = 2
) -> Tensor:
    """Each image's mean region (height, width): the mean over its annotators of their mean bounding box.

    Shapes:
        - `target`: labels of shape (H, W), (B, H, W) or (B, K, H, W), or a list of (H, W) or (K, H, W) maps.
          Three axes are a batch, so pass one image's annotators as `target[None]`.

    Args:
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).

    Returns:
        A float64 (B, 2) tensor on the CPU, or (B, 3) for volumes. It is NaN where everything is ignored.

    Example:
        >>> measure_granularity(torch.tensor([[0, 0, 1, 1]] * 3))
        tensor([[3., 2.]], dtype=torch.float64)
    """
    options = parse_options(regions=regions, ignore_index=ignore_index, spatial_dims=spatial_dims)
    sizes = [granularity_of(image) for image in region_sums(read_lone_target(target, options), options)]
    return (
        torch.tensor(sizes, dtype=torch.float64, device="cpu").view(-1, 3)[:, -options.spatial_dims :].contiguous()
    )


@eager
def offsets(
    granularity: Sequence[float] | Tensor, *, alpha: float = DEFAULT_ALPHA, beta: float | None = None
) -> tuple[Tensor, Tensor]:
    """The signed (dy, dx) from a pixel to its partners, for the even and for the odd sweep.

    The even sweep starts from the pixels whose row and column are both even, the odd sweep from those
    where both are odd.

    Args:
        granularity: One mean region (height, width).
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.

    Returns:
        Two int64 (n, 2) tensors on the CPU.

    Example:
        >>> even, odd = offsets((10, 10), alpha=0.6, beta=0.3)
        >>> even.tolist(), odd.tolist()
        ([[0, 3], [3, 0], [3, 3]], [[3, -3]])
    """
    options = parse_options(alpha=alpha, beta=beta, granularity=granularity)
    if options.granularity is None:
        raise ValueError("`granularity` must be one (height, width) in pixels, got None.")
    table = offset_table(Rule.of(options).window((1.0, *options.granularity)).grid(0))
    even, odd = (torch.from_numpy(table[table[:, 0] == parity, 1:]) for parity in (0, 1))
    return even, odd
