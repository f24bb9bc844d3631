"""The metric's integer counts: a launch for each program's, and one to add those up."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.layout import Sides, locate, place_of
from epr_torch._backends.triton.pairs import Pairs, offsets_of, partners, vote


def count(preds: Tensor, pairs: Pairs, terms: bool) -> Tensor:
    """`Backend.count_terms` or `Backend.count_table`, for the prediction's codes."""
    several, sides = pairs.annotators > 1, Sides(*pairs[-3:])
    programs, tiles = sides.tiles(per_thread=4 if terms or several else 8, both_ends=False)
    counts = preds.new_empty(len(preds), programs, 5 if terms else 4, dtype=torch.int64)
    constants = {"TERMS": terms, "SEVERAL": several, "OFFSETS": pairs.at_once, **tiles}
    runtime.launch(_count_kernel, len(preds) * programs, counts, preds, *pairs, **constants)
    return counts.sum(1)


@runtime.kernel()
def _count_kernel(
    counts: tl.tensor,
    preds: tl.tensor,
    codes: tl.tensor,
    annotators: tl.tensor,
    table: tl.tensor,
    rows: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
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
    preds += image * length + place
    codes += image * annotators * length + place
    predicted, own = tl.load(preds, inside, 0), tl.load(codes, inside, 0)

    # Sums over all pairs and over those that the prediction joins: of the votes that it could win, and of all.
    wanted = tl.full([OFFSETS, ROWS * COLUMNS], 0, tl.int32)
    wanted_joined, total, total_joined, all_votes, voted = wanted, wanted, wanted, wanted, wanted
    for first in range(0, listed, OFFSETS):
        distance, paired = partners(offsets, listed - first, z, y, x, depth, height, width, PARITIES, OFFSETS)
        together, votes = vote(codes, own, inside, distance, paired, annotators, length, SEVERAL)
        joined = (tl.load(preds + distance, paired) == predicted).to(tl.int32)
        if TERMS:
            all_votes += votes
            voted += tl.minimum(votes, 1)
            # Opposite votes cancel, which leaves |w| votes that are all of one mind.
            w = 2 * together - votes
            together, votes = tl.maximum(w, 0), tl.abs(w)
        wanted += together
        wanted_joined += together * joined
        total += votes
        total_joined += votes * joined
        offsets += 4 * OFFSETS

    n11 = _sum(wanted_joined)
    n10, n01 = _sum(wanted) - n11, _sum(total_joined) - n11
    n00 = _sum(total) - n11 - n10 - n01
    counts += tl.program_id(0).to(tl.int64) * (5 if TERMS else 4)
    if TERMS:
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
