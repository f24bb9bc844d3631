"""The metric's integer counts: a launch for each program's, and one to add those up."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.layout import Sides, locate, place_of
from epr_torch._backends.triton.pairs import Pairs, half_bits, offsets_of, partners, vote

# The kinds of count, by their number of columns.
AGREEMENT, TABLE, TERMS = 2, 4, 5


def count(preds: Tensor | None, pairs: Pairs, columns: int) -> Tensor:
    """`count_agreement`, `count_table` or `count_terms`, for the prediction's indices.

    The loss has none. Its pairs are listed from both ends, and all count as split: each vote twice, in n00 or n10.
    """
    sides, half = Sides(*pairs[-3:]), half_bits(pairs.rows * pairs.annotators)
    # A thread takes as many pixels as its registers have room for.
    per_thread = 2 if half == 32 else 4 if columns == TERMS or pairs.annotators > 1 or sides.depth > 1 else 8
    images = pairs.table.shape[0]
    programs, tiles = sides.tiles(per_thread, both_ends=preds is None)
    counts = pairs.table.new_empty(images, programs, columns, dtype=torch.int64)
    constants = {
        "HALF": half,
        "AGREEMENT": columns == AGREEMENT,
        "TERMS": columns == TERMS,
        **pairs.constants,
        **tiles,
    }
    runtime.launch(_count_kernel, images * programs, counts, preds, *pairs, registers=None, **constants)
    return counts.sum(1)


@runtime.kernel()
def _count_kernel(
    counts: tl.tensor,
    preds: tl.tensor,
    indices: tl.tensor,
    annotators: tl.tensor,
    table: tl.tensor,
    rows: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    HALF: tl.constexpr,
    AGREEMENT: tl.constexpr,
    TERMS: tl.constexpr,
    SEVERAL: tl.constexpr,
    OFFSETS: tl.constexpr,
    PARITIES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    image, parity, z, y, x, inside = locate(depth, height, width, PARITIES, ROWS, COLUMNS)
    offsets, listed = offsets_of(table, rows, image, parity, PARITIES)
    place, length = place_of(z, y, x, height, width), depth * height * (width + (width & 1))
    indices += image * annotators * length + place
    own = tl.load(indices, inside, 0)
    if preds is not None:
        preds += image * length + place
        predicted = tl.load(preds, inside, 0)

    # The first two are in halves: see `half_bits`.
    for_together = tl.full([OFFSETS, ROWS * COLUMNS], 0, tl.int32 if HALF == 16 else tl.int64)
    total, all_votes, voted = for_together, for_together, for_together
    for first in range(0, listed, OFFSETS):
        distance, paired = partners(offsets, listed - first, z, y, x, depth, height, width, PARITIES, OFFSETS)
        together, votes = vote(indices, own, inside, distance, paired, annotators, length, SEVERAL)
        unit = 1
        if preds is not None:
            unit = tl.where(tl.load(preds + distance, paired) == predicted, 1 << HALF, 1).to(total.dtype)
        if TERMS:
            all_votes += votes
            voted += tl.minimum(votes, 1)
            # Opposite votes cancel, which leaves |w| votes that are all of one mind.
            w = 2 * together - votes
            together, votes = tl.maximum(w, 0), tl.abs(w)
        for_together += together * unit
        total += votes * unit
        offsets += 4 * OFFSETS

    n10, n11 = _sum(for_together & (1 << HALF) - 1), _sum(for_together >> HALF)
    n00, n01 = _sum(total & (1 << HALF) - 1) - n10, _sum(total >> HALF) - n11
    counts += tl.program_id(0).to(tl.int64) * (2 if AGREEMENT else 5 if TERMS else 4)
    if AGREEMENT:
        tl.store(counts, n00 + n11)
        tl.store(counts + 1, n01 + n10)
    elif TERMS:
        tl.store(counts, n11)
        tl.store(counts + 1, n00)
        tl.store(counts + 2, -n01 - n10)
        tl.store(counts + 3, _sum(all_votes))
        tl.store(counts + 4, _sum(voted))
    else:
        tl.store(counts, n00)
        tl.store(counts + 1, n01)
        tl.store(counts + 2, n10)
        tl.store(counts + 3, n11)


@triton.jit
def _sum(values: tl.tensor) -> tl.tensor:
    return tl.sum(values.to(tl.int64))
