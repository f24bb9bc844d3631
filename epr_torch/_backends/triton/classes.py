"""The votes of each class, in one launch whatever their number.

A program takes a tile of one annotator's map. Its pixels meet their partners from both ends of their pairs, so
each pixel's counts belong to its own label alone.
"""

import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.layout import Sides, locate, place_of
from epr_torch._backends.triton.pairs import Pairs, half_bits, offsets_of, partners, vote

# A program adds up so many classes before it touches their tables. A tile with more has small regions, whose
# pixels go one by one, since few of them meet at one address.
_ROUNDS = tl.constexpr(8)


def add_votes(tables: Tensor, stray: Tensor, target: Tensor, preds: Tensor, pairs: Pairs) -> None:
    """Add to `ClassTables`, for the contiguous `target`, the prediction's indices, and pairs from both ends."""
    half = half_bits(pairs.rows)
    programs, tiles = Sides(*pairs[-3:]).tiles(per_thread=4 if half == 16 else 2, both_ends=True)
    runtime.launch(
        _class_kernel,
        target.shape[:2].numel() * programs,
        *(tables, tables.shape[1], stray, target, preds, *pairs),
        HALF=half,
        OFFSETS=pairs.constants["OFFSETS"],
        **tiles,
    )


@runtime.kernel()
def _class_kernel(
    tables: tl.tensor,
    classes: tl.tensor,
    stray: tl.tensor,
    target: tl.tensor,
    preds: tl.tensor,
    indices: tl.tensor,
    annotators: tl.tensor,
    table: tl.tensor,
    rows: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    HALF: tl.constexpr,
    OFFSETS: tl.constexpr,
    PARITIES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    annotation, parity, z, y, x, inside = locate(depth, height, width, PARITIES, ROWS, COLUMNS)
    image = annotation // annotators
    offsets, listed = offsets_of(table, rows, image, parity, PARITIES)
    place, length = place_of(z, y, x, height, width), depth * height * (width + (width & 1))
    indices, preds = indices + annotation * length + place, preds + image * length + place
    own, predicted = tl.load(indices, inside, 0), tl.load(preds, inside, 0)

    for_together = tl.full([OFFSETS, ROWS * COLUMNS], 0, tl.int32 if HALF == 16 else tl.int64)
    total = for_together
    for first in range(0, listed, OFFSETS):
        distance, paired = partners(offsets, listed - first, z, y, x, depth, height, width, PARITIES, OFFSETS)
        together, votes = vote(indices, own, inside, distance, paired, 1, length, False)
        unit = tl.where(tl.load(preds + distance, paired) == predicted, 1 << HALF, 1).to(total.dtype)
        for_together += together * unit
        total += votes * unit
        offsets += 4 * OFFSETS
    if OFFSETS > 1:
        for_together, total = tl.sum(for_together, 0)[None, :], tl.sum(total, 0)[None, :]

    label = tl.load(target + ((annotation * depth + z) * height + y) * width + x, own > 0, 0).to(tl.int64)
    is_class = (label >= 0) & (label < classes)
    tl.store(stray, 1, tl.min(is_class.to(tl.int32)) == 0)
    label = tl.where(is_class & (total > 0), label, -1).to(tl.int32)
    _add_by_class(tables + image * classes * 4, classes, label, total - for_together, for_together, HALF)


@triton.jit
def _add_by_class(
    tables: tl.tensor,
    classes: tl.tensor,
    label: tl.tensor,
    apart: tl.tensor,
    together: tl.tensor,
    HALF: tl.constexpr,
) -> None:
    """Add each pixel's counters to the table of its `label`, unless that is -1."""
    # The first pixel that is left picks the next class, which favours the large ones. One minimum finds both.
    keys, end = tl.arange(0, label.shape[1])[None, :] * classes + label, label.shape[1] * classes
    left = label >= 0
    first, rounds = tl.min(tl.where(left, keys, end)), tl.full([], 0, tl.int32)
    while (first < end) & (rounds < _ROUNDS):
        members = label == first % classes
        for cell in tl.static_range(4):
            count = tl.sum(tl.where(members, _cell(apart, together, cell, HALF), 0))
            tl.atomic_add(tables + first % classes * 4 + cell, count.to(tl.int64), count > 0, sem="relaxed")
        left &= ~members
        first, rounds = tl.min(tl.where(left, keys, end)), rounds + 1
    if first < end:
        for cell in tl.static_range(4):
            counts = _cell(apart, together, cell, HALF)
            tl.atomic_add(tables + label * 4 + cell, counts.to(tl.int64), left & (counts > 0), sem="relaxed")


@triton.jit
def _cell(apart: tl.tensor, together: tl.tensor, CELL: tl.constexpr, HALF: tl.constexpr) -> tl.tensor:
    """n00, n01, n10 or n11."""
    return (apart if CELL < 2 else together) >> CELL % 2 * HALF & (1 << HALF) - 1
