"""An image's pairs as a few strided views, so that plain tensor operations can work on many at once.

A parity plane holds the pixels of a slice whose rows and columns have the same parities. A slice has four.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from epr_torch._awps.pairs import Grid, Sweep, Window, families, negated
from epr_torch._inputs.labels import as_signed, is_kept

# Elements in a tile's temporaries: what stays in a CPU's cache, and what keeps an accelerator busy.
_CPU_TILE = 1 << 22
_DEVICE_TILE = 1 << 25
# Pixels in a stack of a volume's slices.
_STACK = 1 << 18


class Tile(NamedTuple):
    """Some pixels of one parity plane, each paired with a grid of pixels of another.

    Positions count in the padded planes that `Tiling.split` makes.
    """

    plane: tuple[int, int]
    rows: range
    columns: range
    partner_plane: tuple[int, int]
    dys: range
    dxs: range

    def pixels(self, planes: Tensor) -> Tensor:
        """A (..., 1, 1, h, w) view of the tile's own pixels."""
        return self._view(planes, self.plane, range(1), range(1))

    def partners(self, planes: Tensor) -> Tensor:
        """A (..., dys, dxs, h, w) view of the pixels that they are paired with."""
        return self._view(planes, self.partner_plane, self.dys, self.dxs)

    def _view(self, planes: Tensor, plane: tuple[int, int], dys: range, dxs: range) -> Tensor:
        *outer, per_row_parity, per_column_parity, pitch, _ = planes.stride()
        first = (self.rows.start + dys.start) * pitch + self.columns.start + dxs.start
        return planes.as_strided(
            (*planes.shape[:-4], len(dys), len(dxs), len(self.rows), len(self.columns)),
            (*outer, dys.step * pitch, dxs.step, pitch, 1),
            plane[0] * per_row_parity + plane[1] * per_column_parity + first,
        )


class Pairs(NamedTuple):
    """All pairs of one image's (K, D, H, W) annotations."""

    target: Tensor
    ignore: tuple[int, ...]
    window: Window

    def tilings(self) -> Iterator["Tiling"]:
        """Each family of slices, in stacks of bounded size."""
        labels, kept = narrowed(self.target), is_kept(self.target, self.ignore).view(torch.int8)
        sides = self.target.shape[1:]
        for axis in families(sides):
            for stack in _chunks(range(sides[axis]), max(1, _STACK * sides[axis] // sides.numel())):
                yield Tiling(labels, kept, axis, stack, self.window.grid(axis))


class Tiling:
    """A stack of slices across one axis of a volume, with its pairs cut into tiles of bounded size.

    Slices are split into their four parity planes, in which a tile's rows are contiguous, and padded,
    so that every view is in bounds. No annotator votes on the padding.
    """

    def __init__(self, labels: Tensor, kept: Tensor, axis: int, stack: range, grid: Grid) -> None:
        self.axis, self.stack = axis, stack
        self.height, self.width = self._slices(labels).shape[-2:]
        self.sweeps = [part for sweep in grid.sweeps() for part in self._by_parity(sweep)]
        self.pad_y = max((sweep.dys[-1] // 2 + 1 for sweep in self.sweeps), default=0)
        self.pad_x = max((max(-s.dxs[0], s.dxs[-1]) // 2 + 1 for s in self.sweeps), default=0)
        # The narrowest dtype that holds a pair's summed vote.
        self.dtype = torch.int8 if len(labels) < 128 else torch.int32
        self.labels, self.kept = self.split(labels), self.split(kept)

    def _slices(self, volumes: Tensor) -> Tensor:
        return volumes.movedim(self.axis - 3, -3).narrow(-3, self.stack.start, len(self.stack))

    def _by_parity(self, sweep: Sweep) -> list[Sweep]:
        """The offsets that fit the image, ascending, in parts whose partners share a parity plane."""
        dys, dxs = _ascending(sweep.dys, self.height), _ascending(sweep.dxs, self.width)
        return [
            sweep._replace(dys=ys, dxs=xs)
            for ys, xs in product(_even_strides(dys), _even_strides(dxs))
            if ys and xs
        ]

    def split(self, volumes: Tensor) -> Tensor:
        """The stack's part of (..., D, H, W) volumes, as zero-padded (..., slices, 2, 2, h, w) parity planes."""
        maps = self._slices(volumes)
        size = ((self.height + 1) // 2 + 2 * self.pad_y, (self.width + 1) // 2 + 2 * self.pad_x)
        planes = maps.new_zeros(*maps.shape[:-2], 2, 2, *size)
        for source, plane in self._parities(maps, planes):
            plane.copy_(source)
        return planes

    def add(self, planes: Tensor, volumes: Tensor) -> None:
        """Add parity planes to the pixels that `split` takes them from."""
        for destination, plane in self._parities(self._slices(volumes), planes):
            destination.add_(plane)

    def _parities(self, maps: Tensor, planes: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for row, column in product(range(2), range(2)):
            pixels = maps[..., row::2, column::2]
            h, w = pixels.shape[-2:]
            yield pixels, planes[..., row, column, self.pad_y : self.pad_y + h, self.pad_x : self.pad_x + w]

    def tiles(self, depth: int = 1, mirrored: bool = False) -> Iterator[Tile]:
        """Every pair once, from its anchor or, if `mirrored`, from its other end.

        `depth` is the number of values, besides the annotators' votes, that the caller holds per pair.
        """
        elements = _CPU_TILE if self.kept.device.type == "cpu" else _DEVICE_TILE
        budget = elements // max(depth, len(self.kept)) // len(self.stack)
        for sweep in self.sweeps:
            yield from self._cut(_mirror(sweep) if mirrored else sweep, budget)

    def _cut(self, sweep: Sweep, budget: int) -> Iterator[Tile]:
        row, dys, partner_row, rows = _in_planes(sweep.row, sweep.dys, self.height, self.pad_y)
        column, dxs, partner_column, columns = _in_planes(sweep.column, sweep.dxs, self.width, self.pad_x)
        if not rows or not columns:
            return
        # Whole rows of all offsets where those fit; else fewer offsets, and at last parts of a row.
        wide = max(1, min(len(columns), budget // len(dxs)))
        deep = max(1, min(len(dys), budget // (len(dxs) * wide)))
        high = max(1, budget // (len(dxs) * wide * deep))
        for ys, xs, offsets in product(_chunks(rows, high), _chunks(columns, wide), _chunks(dys, deep)):
            yield Tile((row, column), ys, xs, (partner_row, partner_column), offsets, dxs)

    def votes(self, tile: Tile) -> tuple[Tensor, Tensor]:
        """For each pair of a tile, (slices, dys, dxs, h, w): the votes for "together", and all votes."""
        voting = dense(torch.bitwise_and, tile.partners(self.kept), tile.pixels(self.kept))
        together = same_label(tile, self.labels).bitwise_and_(voting)
        if len(voting) == 1:
            return together[0], voting[0]
        return together.sum(0, dtype=self.dtype), voting.sum(0, dtype=self.dtype)

    def totals(self, *values: Tensor) -> Tensor:
        """The int64 sum of each tensor, which has a value of at most K in size for each pair of a tile."""
        totals = []
        for value in values:
            # A sum that widens is slow on a CPU, so first add up what cannot overflow.
            room = torch.iinfo(value.dtype).max // len(self.kept)
            for axis in (-4, -3):
                if value.shape[axis] <= room:
                    room //= value.shape[axis]
                    value = value.sum(axis, keepdim=True, dtype=value.dtype)
            totals.append(value.sum())
        return torch.stack(totals)


def same_label(tile: Tile, planes: Tensor) -> Tensor:
    """For each pair of a tile, an int8 that is 1 where both pixels have one label."""
    return dense(torch.eq, tile.partners(planes), tile.pixels(planes), torch.bool).view(torch.int8)


def dense(
    operation: Callable[..., Tensor], partners: Tensor, other: Tensor, dtype: torch.dtype | None = None
) -> Tensor:
    """`operation` with a contiguous result. Left alone, it would copy the view's order, which is slow to sum."""
    return operation(partners, other, out=partners.new_empty(partners.shape, dtype=dtype))


def narrowed(labels: Tensor) -> Tensor:
    """Signed labels, on a CPU in the narrowest dtype that keeps them apart. A device is not waited for."""
    labels, _ = as_signed(labels)
    if labels.device.type != "cpu" or labels.element_size() == 1:
        return labels
    lowest, highest = torch.aminmax(labels)
    span = int(highest) - int(lowest)
    if span >= 1 << 16:  # large ids would make every plane wide, so number them from 0, run by run
        runs, run_of_pixel = labels.unique_consecutive(return_inverse=True)
        ids, number_of_run = runs.unique(return_inverse=True)
        return number_of_run.to(_holding(len(ids) - 1))[run_of_pixel]
    # The cast wraps around, which cannot merge labels that span less than the dtype does.
    return labels.to(_holding(span))


def _holding(span: int) -> torch.dtype:
    return next(
        (dtype for dtype in (torch.int8, torch.int16, torch.int32) if span < 256**dtype.itemsize), torch.int64
    )


def _ascending(offsets: range, size: int) -> range:
    inside = offsets[: len(range(abs(offsets.start), size, abs(offsets.step)))]
    return inside if inside.step > 0 else inside[::-1]


def _even_strides(offsets: range) -> list[range]:
    return [offsets[0::2], offsets[1::2]] if offsets.step % 2 else [offsets]


def _mirror(sweep: Sweep) -> Sweep:
    row, column, dys, dxs = sweep
    return Sweep((row + dys[0]) % 2, (column + dxs[0]) % 2, negated(dys)[::-1], negated(dxs)[::-1])


def _in_planes(parity: int, offsets: range, size: int, pad: int) -> tuple[int, range, int, range]:
    """One axis of a sweep in plane coordinates: parity, offsets, partners' parity, pixels with a partner."""
    first, partner = divmod(parity + offsets[0], 2)
    shifts = range(first, first + len(offsets) * (offsets.step // 2), offsets.step // 2)
    own, other = (size - parity + 1) // 2, (size - partner + 1) // 2
    return parity, shifts, partner, range(pad + max(0, -shifts[-1]), pad + min(own, other - shifts[0]))


def _chunks(items: range, size: int) -> list[range]:
    return [items[start : start + size] for start in range(0, len(items), size)]
