"""The bounding boxes of a map's labels, without a wait for the device."""

import torch
from torch import Tensor

from epr_torch._backends.portable.tiles import narrowed
from epr_torch._inputs.labels import is_kept


def box_sums(volume: Tensor, ignore: tuple[int, ...]) -> Tensor:
    """The number of labels in a (D, H, W) map, and the summed depths, heights and widths of their boxes."""
    depth, height, width = volume.shape
    labels, kept = narrowed(volume), is_kept(volume, ignore)
    if volume.device.type == "cpu":
        # Only the ends of runs can bound a box. Elsewhere, finding them would mean a wait.
        ends = torch.ones_like(kept)
        ends[..., 1:-1] = (labels[..., 1:-1] != labels[..., :-2]) | (labels[..., 1:-1] != labels[..., 2:])
        where = ends.flatten().nonzero()[:, 0]
    else:
        where = torch.arange(volume.numel(), device=volume.device)
    labels, order = labels.flatten()[where].sort()
    where = where[order]
    opens = torch.ones_like(labels, dtype=torch.bool)
    opens[1:] = labels[1:] != labels[:-1]
    region = opens.cumsum(0) - 1
    counted = opens & kept.flatten()[where]

    def summed_extent(position: Tensor) -> Tensor:
        position = position.int()
        low, high = (
            torch.zeros_like(position).scatter_reduce_(0, region, position, extreme, include_self=False)
            for extreme in ("amin", "amax")
        )
        return ((high - low + 1)[region] * counted).sum()

    regions, row = counted.sum(), where // width
    depths = regions if depth == 1 else summed_extent(row // height)
    return torch.stack([regions, depths, summed_extent(row % height), summed_extent(where % width)])
