"""Synthetic masks with the faults of a class-agnostic segmenter."""

import torch
import torch.nn.functional as F
from torch import Tensor

from examples.train_camvid import VOID, pieces

SHIFT = 1.0  # the standard deviation of a border's shift, in pixels
CELLS = 6  # a split region is cut along so many random cells of the image
SPLIT, DROPPED = 0.5, 0.15  # shares of the regions
HOLES = 0.1  # share of the pixels


def rough(labels: Tensor) -> Tensor:
    """The pieces of (N, H, W) class masks, with shifted borders, split regions and unlabelled gaps."""
    rng = torch.Generator().manual_seed(0)
    return torch.stack([_roughen(mask, rng) for mask in pieces(labels)])


def _roughen(mask: Tensor, rng: torch.Generator) -> Tensor:
    size = torch.tensor(mask.shape)
    places = torch.cartesian_prod(*map(torch.arange, mask.shape)).view(*mask.shape, 2)
    waves = F.interpolate(torch.randn(1, 3, 6, 8, generator=rng), mask.shape, mode="bicubic")[0].movedim(0, -1)
    waves = waves / waves.std()

    rows, columns = (places + SHIFT * waves[..., :2]).round().long().clamp(0 * size, size - 1).unbind(-1)
    mask = mask[rows, columns]
    ids = mask.clamp(min=0)
    split, dropped = torch.rand(2, int(ids.max()) + 1, generator=rng)[:, ids]
    cells = torch.cdist(places.float(), size * torch.rand(1, CELLS, 2, generator=rng)).argmin(-1)
    gaps = (mask == VOID) | (dropped < DROPPED) | (waves[..., 2] < waves[..., 2].quantile(HOLES))
    return (CELLS * ids + cells * (split < SPLIT)).masked_fill(gaps, VOID)
