"""What all pairs need of label maps: the size of each group, which is the pixels that share a slot of `hashing`.

A group is an annotated region, a predicted one, or a cell of their contingency table. A pixel that the annotator
ignores is in none. One launch finds the sizes, and a second one goes through the slots.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from epr_torch._backends.contingency import Contingency
from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.hashing import find, is_kept, run_ends, slots_for
from epr_torch._inputs.labels import as_signed

# The first copy to the host has room for so many cells, or for one in 64 pixels if that is more.
_CELLS_AT_FIRST = 2**12


class Groups(NamedTuple):
    """The groups of each of a batch's B * K annotations."""

    table: Tensor
    """int32 (maps, slots, 2): each group's owner plus 1, and its size."""
    totals: Tensor
    """int64 (maps, 3) zeros, for `tally`."""


def measure(
    target: Tensor,
    ignore: tuple[int, ...],
    preds: Tensor | None = None,
    cells: bool = False,
    indices: Tensor | None = None,
) -> Groups:
    """The regions of (B, K, D, H, W) annotations, or else those of the (B, D, H, W) `preds`, or the `cells`.

    The int32 `indices` get each pixel's slot plus 1, and 0 where it is ignored.
    """
    target, ignore = as_signed(target.contiguous(), ignore)
    maps, pixels = target.shape[:2].numel(), target.shape[2:].numel()
    label_bytes = target.element_size()
    if preds is not None:
        preds = as_signed(preds.contiguous())[0]
        label_bytes = preds.element_size() + cells * label_bytes
    slots = slots_for(pixels, label_bytes)
    totals, table = target.new_zeros(maps * (6 + 2 * slots), dtype=torch.int32).tensor_split([6 * maps])
    block = runtime.block(4 * runtime.THREADS, pixels, 1024)
    runtime.launch(
        _size_kernel,
        maps * runtime.cdiv(pixels, block),
        *(table, slots, indices, target, target.shape[1], preds, pixels),
        IGNORED=ignore,
        CELLS=cells,
        PIXELS=block,
    )
    return Groups(table.view(maps, slots, 2), totals.view(torch.int64).view(maps, 3))


def tally(groups: Groups) -> Tensor:
    """For each map: its pixels, its pairs inside groups, and its groups of two pixels or more.

    Those groups are numbered from 1, in any order, and all others 0. The number replaces the owner in the table.
    """
    maps, slots, _ = groups.table.shape
    block = runtime.block(8 * runtime.THREADS, slots, 2**16)
    runtime.launch(_tally_kernel, maps * runtime.cdiv(slots, block), *groups, slots, SLOTS=block)
    return groups.totals


def contingency(batches: list[tuple[Tensor, Tensor]], ignore: tuple[int, ...]) -> list[Contingency]:
    """A table for each annotation in these contiguous batches of predictions and targets.

    The device is waited for once, and a second time if the cells are more than the first copy has room for.
    """
    tables = [measure(target, ignore, preds, cells=True).table for preds, target in batches]

    def listed(room: int) -> np.ndarray:
        cells, first = tables[0].new_zeros(1 + room, 4, dtype=torch.int64), 0
        for table, (preds, target) in zip(tables, batches, strict=True):
            maps, slots, _ = table.shape
            block = runtime.block(4 * runtime.THREADS, slots, 2**16)
            labels = as_signed(target)[0], target.shape[1], as_signed(preds)[0], target.shape[2:].numel()
            runtime.launch(
                _cell_kernel,
                maps * runtime.cdiv(slots, block),
                cells,
                room,
                first,
                table,
                slots,
                *labels,
                SLOTS=block,
            )
            first += maps
        return cells.cpu().numpy()

    cells = listed(max(_CELLS_AT_FIRST, sum(target.numel() for _, target in batches) // 64))
    count = int(cells[0, 0])
    cells = (cells if count < len(cells) else listed(count))[1 : 1 + count]
    annotation, *columns = cells[cells[:, 0].argsort()].T
    bounds = np.searchsorted(annotation, np.arange(1, sum(map(len, tables))))
    return [Contingency.of(*table) for table in np.split(np.stack(columns), bounds, axis=1)]


@runtime.kernel()
def _size_kernel(
    table: tl.tensor,
    slots: tl.tensor,
    indices: tl.tensor,
    target: tl.tensor,
    annotators: tl.tensor,
    preds: tl.tensor,
    pixels: tl.tensor,
    IGNORED: tl.constexpr,
    CELLS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """A run in reading order adds its end to its group's size and takes off its start: two atomics at most."""
    blocks = (pixels + PIXELS - 1) // PIXELS
    annotation = (tl.program_id(0) // blocks).to(tl.int64)
    pixel = tl.program_id(0) % blocks * PIXELS + tl.arange(0, PIXELS)
    table += annotation * slots * 2
    target += annotation * pixels
    label = tl.load(target + pixel, pixel < pixels, 0)
    kept = is_kept(label, pixel < pixels, IGNORED)
    opens, closes = run_ends(target + pixel, label, kept, kept, pixel, pixels, 1)
    if preds is None:
        slot, _ = find(table, slots, 2, pixel, kept, target, label, None, None)
    else:
        predicted = preds + annotation // annotators * pixels
        other = tl.load(predicted + pixel, kept, 0)
        also_opens, also_closes = run_ends(predicted + pixel, other, kept, kept, pixel, pixels, 1)
        opens, closes = opens | also_opens, closes | also_closes
        if CELLS:
            slot, _ = find(table, slots, 2, pixel, opens | closes, predicted, other, target, label)
        else:
            slot, _ = find(table, slots, 2, pixel, opens | closes, predicted, other, None, None)
    change = tl.where(closes, pixel + 1, 0) - tl.where(opens, pixel, 0)
    tl.atomic_add(table + slot * 2 + 1, change, opens | closes, sem="relaxed")
    if indices is not None:
        tl.store(indices + annotation * pixels + pixel, tl.where(kept, slot + 1, 0), pixel < pixels)


@runtime.kernel()
def _tally_kernel(table: tl.tensor, totals: tl.tensor, slots: tl.tensor, SLOTS: tl.constexpr) -> None:
    blocks = (slots + SLOTS - 1) // SLOTS
    annotation = (tl.program_id(0) // blocks).to(tl.int64)
    slot = tl.program_id(0) % blocks * SLOTS + tl.arange(0, SLOTS)
    table += (annotation * slots + slot) * 2
    size = tl.load(table + 1, slot < slots, 0)
    pixels = tl.sum(size, 0)
    if pixels > 0:
        totals += annotation * 3
        numbered = (size > 1).to(tl.int32)
        tl.atomic_add(totals, pixels.to(tl.int64), sem="relaxed")
        tl.atomic_add(totals + 1, tl.sum(size.to(tl.int64) * (size - 1), 0) >> 1, sem="relaxed")
        before = tl.atomic_add(totals + 2, tl.sum(numbered, 0).to(tl.int64), sem="relaxed")
        tl.store(table, (before.to(tl.int32) + tl.cumsum(numbered, 0)) * numbered, size > 0)


@runtime.kernel()
def _cell_kernel(
    cells: tl.tensor,
    room: tl.tensor,
    first: tl.tensor,
    table: tl.tensor,
    slots: tl.tensor,
    target: tl.tensor,
    annotators: tl.tensor,
    preds: tl.tensor,
    pixels: tl.tensor,
    SLOTS: tl.constexpr,
) -> None:
    """Row 0 of `cells` starts with their number. The others are (annotation, predicted label, label, size)."""
    blocks = (slots + SLOTS - 1) // SLOTS
    annotation = (tl.program_id(0) // blocks).to(tl.int64)
    slot = tl.program_id(0) % blocks * SLOTS + tl.arange(0, SLOTS)
    table += (annotation * slots + slot) * 2
    owner = tl.load(table, slot < slots, 0) - 1
    used = (owner >= 0).to(tl.int32)
    count = tl.sum(used, 0)
    if count > 0:
        row = tl.atomic_add(cells, count.to(tl.int64), sem="relaxed") + tl.cumsum(used, 0)
        cell, fits = cells + row * 4, (owner >= 0) & (row <= room)
        tl.store(cell, first + annotation, fits)
        tl.store(cell + 1, tl.load(preds + annotation // annotators * pixels + owner, fits), fits)
        tl.store(cell + 2, tl.load(target + annotation * pixels + owner, fits), fits)
        tl.store(cell + 3, tl.load(table + 1, fits), fits)
