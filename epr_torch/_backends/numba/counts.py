"""Pair counts on encoded maps.

Both kernels walk a band of anchor rows in strips one vector wide, down rows that are one step apart.
Those rows are each other's partners, so nearly every load hits the first-level cache. Counts gather
in the lanes, and move to integers before a lane can overflow.
"""

import math
from typing import Any

import numpy as np

from epr_torch._awps.pairs import Grid, offset_table
from epr_torch._backends.numba.codes import Layout, position
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import lanes_of, load, minimum, splat, total

# The rows of a strip's list of offsets: the distance to the partner in the codes and in rows, and a
# running count of the pairs inside the image.
_JUMP, _DY, _PAIRS = range(3)


def count(
    kernel: Any,
    preds: np.ndarray,
    target: np.ndarray,
    complete: bool,
    layout: Layout,
    grid: Grid,
    band: tuple[int, int],
) -> tuple[int, ...]:
    """Run one of the kernels below over the pairs whose anchor is in a band of rows.

    `complete` promises that no pixel is ignored.
    """
    offsets = offset_table(grid)
    # The least multiple of the step that keeps a row's parity.
    stride = math.lcm(grid.step_y, 2)
    strip = np.empty((3, len(offsets)), np.int64)
    return kernel(
        preds, target, complete, offsets, strip, (layout.height, layout.width, layout.pitch, stride, *band)
    )


@kernel
def table(preds: Any, target: Any, complete: bool, offsets: Any, strip: Any, geometry: Any) -> tuple[int, ...]:
    """n00, n01, n10 and n11."""
    height, width, pitch, stride, top, bottom = geometry
    lanes = lanes_of(preds)
    zero = splat(preds, 0, lanes)
    room = _largest(preds)
    votes = t = j = n11 = 0
    for first in range(top, min(top + stride, bottom)):
        for x in range(first & 1, width, 2 * lanes):
            n = _list_offsets(offsets, x, lanes, width, pitch, strip)
            for y in range(first, bottom, stride):
                while n and y + strip[_DY, n - 1] >= height:
                    n -= 1
                here = position(y, x, pitch)
                predicted = load(preds, here, lanes)
                for plane in range(0, len(target), len(preds)):
                    label = load(target, plane + here, lanes)
                    if complete and n:
                        votes += strip[_PAIRS, n - 1]
                    for start in range(0, n, room):
                        stop = min(start + room, n)
                        silent = together = joined = both = zero
                        for o in range(start, stop):
                            there = here + strip[_JUMP, np.uint64(o)]
                            other = load(target, plane + there, lanes)
                            same = load(preds, there, lanes) == predicted
                            if not complete:  # else the padding differs from every prediction
                                silent -= other == zero
                                same = same & (other != zero)
                            together -= other == label
                            joined -= same
                            both -= same & (other == label)
                        t += total(together & (label != zero))
                        j += total(joined & (label != zero))
                        n11 += total(both & (label != zero))
                        if not complete:
                            votes += total((splat(preds, stop - start, lanes) - silent) & (label != zero))
    return votes - t - j + n11, j - n11, t - n11, n11


@kernel
def terms(preds: Any, target: Any, complete: bool, offsets: Any, strip: Any, geometry: Any) -> tuple[int, ...]:
    """RPP's, RMM's and RPM's sums, the votes, and the pairs with a vote. A lane must hold K."""
    height, width, pitch, stride, top, bottom = geometry
    lanes = lanes_of(preds)
    zero = splat(preds, 0, lanes)
    room = _largest(preds) // (len(target) // len(preds))
    rpp = rmm = size = votes = pairs = 0
    for first in range(top, min(top + stride, bottom)):
        for x in range(first & 1, width, 2 * lanes):
            n = _list_offsets(offsets, x, lanes, width, pitch, strip)
            for y in range(first, bottom, stride):
                while n and y + strip[_DY, n - 1] >= height:
                    n -= 1
                here = position(y, x, pitch)
                for start in range(0, n, room):
                    rpps = rmms = sizes = all_votes = voted = zero
                    for o in range(start, min(start + room, n)):
                        there = here + strip[_JUMP, np.uint64(o)]
                        together, voting = tally(target, len(preds), here, there, lanes)
                        # w is `together - apart`: taking off the smaller leaves |w| on the winning side.
                        tied = minimum(together, voting - together)
                        joined = load(preds, here, lanes) == load(preds, there, lanes)
                        rpps += (together - tied) & joined
                        rmms += (voting - together - tied) & (joined == zero)
                        sizes += voting - tied - tied
                        all_votes += voting
                        voted -= voting != zero
                    rpp += total(rpps)
                    rmm += total(rmms)
                    size += total(sizes)
                    votes += total(all_votes)
                    pairs += total(voted)
    return rpp, rmm, rpp + rmm - size, votes, pairs


@helper
def tally(target: Any, length: int, here: int, there: int, lanes: int) -> Any:
    """For a vector of pairs: how many annotators put each together, and how many vote at all."""
    zero = together = voting = splat(target, 0, lanes)
    plane = 0
    while plane < len(target):
        a, b = load(target, plane + here, lanes), load(target, plane + there, lanes)
        kept = (a != zero) & (b != zero)
        voting -= kept
        together -= kept & (a == b)
        plane += length
    return together, voting


@helper
def _largest(codes: Any) -> int:
    return (1 << (8 * codes.itemsize)) - 1


@helper
def _list_offsets(offsets: Any, x: int, lanes: int, width: int, pitch: int, strip: Any) -> int:
    """List the offsets that take some anchor of a strip to a column inside the image, by rising dy."""
    n = pairs = 0
    for o in range(len(offsets)):
        dy, dx = offsets[o, 1], offsets[o, 2]
        inside = min(lanes, (width - x - max(dx, 0) + 1) >> 1) - max(0, (1 - x - dx) >> 1)
        if offsets[o, 0] == x & 1 and inside > 0:
            pairs += inside
            strip[_JUMP, n] = position(dy, x + dx, pitch) - position(0, x, pitch)
            strip[_DY, n], strip[_PAIRS, n] = dy, pairs
            n += 1
    return n
