"""What the metric's and the loss's kernels share: the layout of the maps, each pixel's partners, and the vote.

Maps are split into their four parity planes, and a program takes consecutive pixels of one plane. These
all have the same offsets, and their partners are consecutive too, so loads coalesce. The offsets come
from a table, which makes each image's geometry data. Rows and columns are 32-bit, all indices 64-bit.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._awps.pairs import Grid, offset_table
from epr_torch._backends.triton import runtime
from epr_torch._inputs.labels import as_signed, is_kept

# A row or column plus an offset must fit in 32 bits.
_MAX_SIDE = 2**30


class Pairs(NamedTuple):
    """The arguments that describe a batch's pairs to a kernel."""

    labels: Tensor
    kept: Tensor
    table: Tensor
    annotators: int
    height: int
    width: int

    @classmethod
    def of(cls, target: Tensor, ignore: tuple[int, ...], grids: list[Grid], both_ends: bool) -> "Pairs":
        """Each pair of (B, K, H, W) annotations from its anchor and, if `both_ends`, from its other end too.

        The table starts with 4 B + 1 positions in itself, which bound the offsets of each image's planes.
        """
        _, annotators, height, width = target.shape
        if max(height, width) > _MAX_SIDE:
            raise ValueError(f'The Triton kernels take sides of up to {_MAX_SIDE} pixels. Pass backend="torch".')
        offsets = [plane for grid in grids for plane in _offsets(grid, height, width, both_ends)]
        bounds = np.cumsum([len(offsets) + 1, *map(len, offsets)], dtype=np.int64)
        table = runtime.upload(np.concatenate([bounds, *offsets]), target.device)
        return cls(
            split(target), split(is_kept(target, ignore).view(torch.int8)), table, annotators, height, width
        )

    @property
    def programs(self) -> int:
        """The size of the grid that `locate` expects."""
        return len(self.labels) * 4 * triton.cdiv(self.labels.shape[-2:].numel(), runtime.BLOCKS.pixels)


def split(maps: Tensor) -> Tensor:
    """(B, K, H, W) labels as contiguous (B, K, 2, 2, h, w) parity planes."""
    maps, _ = as_signed(maps)
    height, width = maps.shape[-2:]
    if height % 2 or width % 2:
        maps = torch.nn.functional.pad(maps, (0, width % 2, 0, height % 2))
    return maps.unflatten(3, (-1, 2)).unflatten(2, (-1, 2)).permute(0, 1, 3, 5, 2, 4).contiguous()


@lru_cache(maxsize=128)
def _offsets(grid: Grid, height: int, width: int, both_ends: bool) -> list[np.ndarray]:
    """For the pixels of each parity plane, a flat run of (dy, dx, distance to the partner in the planes)."""
    table = offset_table(grid)
    row, dy, dx = table[(np.abs(table[:, 1:]) < (height, width)).all(1)].T
    column = row
    if both_ends:
        row, column = np.append(row, (row + dy) % 2), np.append(column, (column + dx) % 2)
        dy, dx = np.append(dy, -dy), np.append(dx, -dx)
    h, w = (height + 1) // 2, (width + 1) // 2
    plane, partner_plane = 2 * row + column, 2 * ((row + dy) % 2) + (column + dx) % 2
    distance = ((partner_plane - plane) * h + (row + dy) // 2) * w + (column + dx) // 2
    offsets = np.stack([dy, dx, distance], axis=1)
    return [offsets[plane == i].ravel() for i in range(4)]


@triton.jit
def locate(height: tl.tensor, width: tl.tensor, PIXELS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """This program's image and plane, the length of a split map, and its pixels' places in one, rows and columns.

    Some of the pixels may lie outside the image. The four planes of an area run side by side, to share a cache.
    """
    program = tl.program_id(0).to(tl.int64)
    pitch = (width.to(tl.int64) + 1) // 2
    area = (height.to(tl.int64) + 1) // 2 * pitch
    blocks = (area + PIXELS - 1) // PIXELS
    plane = program % 4
    pixel = program // 4 % blocks * PIXELS + tl.arange(0, PIXELS)[None, :]
    y = (pixel // pitch * 2 + plane // 2).to(tl.int32)
    x = (pixel % pitch * 2 + plane % 2).to(tl.int32)
    return program // 4 // blocks, plane, 4 * area, plane * area + pixel, y, x


@triton.jit
def partners(
    table: tl.tensor,
    start: tl.tensor,
    stop: tl.tensor,
    place: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    OFFSETS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """(offsets, pixels): the partners' places, and whether both ends are in the image."""
    entry = start + 3 * tl.arange(0, OFFSETS).to(tl.int64)[:, None]
    listed = entry < stop
    row = y + tl.load(table + entry, listed, other=0).to(tl.int32)
    column = x + tl.load(table + entry + 1, listed, other=0).to(tl.int32)
    paired = (y < height) & (x < width) & listed & (row >= 0) & (row < height) & (column >= 0) & (column < width)
    return place + tl.load(table + entry + 2, listed, other=0), paired


@triton.jit
def vote(
    labels: tl.tensor,
    kept: tl.tensor,
    annotators: tl.tensor,
    length: tl.tensor,
    place: tl.tensor,
    inside: tl.tensor,
    partner: tl.tensor,
    paired: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """(offsets, pixels): the summed vote w, and the number of votes. Both are 0 where not `paired`."""
    votes = tl.full(partner.shape, 0, tl.int32)
    together = votes
    for _ in range(annotators):
        voting = tl.load(kept + place, inside, other=0) & tl.load(kept + partner, paired, other=0)
        same = tl.load(labels + place, inside, other=0) == tl.load(labels + partner, paired, other=0)
        votes += voting
        together += tl.where(same, voting, 0)
        labels += length
        kept += length
    return together - (votes - together), votes
