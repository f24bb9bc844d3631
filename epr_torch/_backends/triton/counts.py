"""The metric's integer counts, in one launch."""

import torch
import triton.language as tl
from torch import Tensor

from epr_torch._awps.pairs import Grid
from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.pairs import Pairs, locate, partners, split, vote


def count_terms(preds: Tensor, target: Tensor, ignore: tuple[int, ...], grids: list[Grid]) -> Tensor:
    """`Backend.count_terms` for (B, H, W) and (B, K, H, W) labels."""
    pairs = Pairs.of(target, ignore, grids, both_ends=False)
    counts = preds.new_zeros(len(preds), 5, dtype=torch.int64)
    constants = {"OFFSETS": runtime.BLOCKS.count_offsets, "PIXELS": runtime.BLOCKS.pixels}
    runtime.launch(_count_kernel, pairs.programs, split(preds[:, None]), counts, *pairs, **constants)
    return counts


@runtime.kernel
def _count_kernel(
    preds: tl.tensor,
    counts: tl.tensor,
    labels: tl.tensor,
    kept: tl.tensor,
    table: tl.tensor,
    annotators: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    OFFSETS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    image, plane, length, place, y, x = locate(height, width, PIXELS)
    first, stop = tl.load(table + image * 4 + plane), tl.load(table + image * 4 + plane + 1)
    if first == stop:  # two of the four planes hold no anchors
        return
    inside = (y < height) & (x < width)
    preds += image * length
    labels += image * annotators * length
    kept += image * annotators * length

    own = tl.load(preds + place, inside, other=0)
    rpp = tl.full([PIXELS], 0, tl.int64)
    rmm, rpm, all_votes, pairs = rpp, rpp, rpp, rpp
    for start in range(first, stop, 3 * OFFSETS):
        partner, paired = partners(table, start, stop, place, y, x, height, width, OFFSETS)
        w, votes = vote(labels, kept, annotators, length, place, inside, partner, paired)
        joined = tl.load(preds + partner, paired, other=0) == own
        product = tl.where(joined, w, -w)
        agreed = tl.maximum(product, 0)
        rpp += tl.sum(tl.where(joined, agreed, 0), 0)
        rmm += tl.sum(tl.where(joined, 0, agreed), 0)
        rpm += tl.sum(tl.minimum(product, 0), 0)
        all_votes += tl.sum(votes, 0)
        pairs += tl.sum(tl.minimum(votes, 1), 0)

    counts += image * 5
    tl.atomic_add(counts, tl.sum(rpp, 0), sem="relaxed")
    tl.atomic_add(counts + 1, tl.sum(rmm, 0), sem="relaxed")
    tl.atomic_add(counts + 2, tl.sum(rpm, 0), sem="relaxed")
    tl.atomic_add(counts + 3, tl.sum(all_votes, 0), sem="relaxed")
    tl.atomic_add(counts + 4, tl.sum(pairs, 0), sem="relaxed")
