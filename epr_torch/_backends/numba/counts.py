"""Pair counts on slices that are laid out.

A kernel walks a band of anchor rows in strips one vector wide, down rows that are one step apart. Those
rows are each other's partners, so nearly every load hits the first-level cache. Counts gather in the
lanes, and move to integers before a lane can overflow.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from epr_torch._awps.pairs import Window, families, offset_table
from epr_torch._backends.numba.relabel import Relabelled
from epr_torch._backends.numba.runtime import Kernel, helper
from epr_torch._backends.numba.simd import lanes_of, load, minimum, splat, total
from epr_torch._backends.numba.slices import Stack, lay_out, position, stacks
from epr_torch._backends.numba.threads import parts, run

# The rows of a strip's list of offsets: the distance to the partner in the indices and in rows, and a
# running count of the pairs inside the image.
_JUMP, _DY, _PAIRS = range(3)


def count(
    kernel: Kernel, preds: Relabelled, target: Relabelled, windows: Sequence[Window], threads: int
) -> np.ndarray:
    """Run `table` or `terms` on a few volumes of one size, each in its window. Gives a row for each."""
    dtype = np.promote_types(preds.flat.dtype, target.flat.dtype)
    every = [stack for axis in families(target.shape) for stack in stacks(target.shape, axis)]
    share = threads if len(every) == 1 else 1

    def count_stack(stack: Stack) -> np.ndarray:
        sides = [lay_out(side, stack, dtype).reshape(len(windows), -1) for side in (preds, target)]
        # More bands than threads: the lower ones have fewer pairs.
        return reduce(
            np.add, run(count_band, [(*sides, stack, band) for band in parts(stack.height, 2 * share - 1)], share)
        )

    def count_band(
        predicted: np.ndarray, annotated: np.ndarray, stack: Stack, band: tuple[int, int]
    ) -> np.ndarray:
        sums = np.zeros((len(windows), 4 if kernel is table else 5), np.int64)
        for i, window in enumerate(windows):
            grid = window.grid(stack.axis)
            offsets = offset_table(grid)
            # The stride is the least multiple of the step that keeps a row's parity.
            geometry = stack.height, stack.width, stack.pitch, stack.length, math.lcm(grid.step_y, 2), *band
            strip = np.empty((3, len(offsets)), np.int64)
            kernel(predicted[i], annotated[i], target.complete, offsets, strip, geometry, sums[i])
        return sums

    return reduce(np.add, run(count_stack, [(stack,) for stack in every], threads))


def _walk(add: Callable[..., None]) -> Kernel:
    """The kernel that calls `add` for each vector of anchors, with the first `n` offsets of their strip.

    Numba's cache knows a closure by its pickle, which is stable only if `add` can be found under its own name.
    """

    def walk(preds: Any, target: Any, complete: bool, offsets: Any, strip: Any, geometry: Any, sums: Any) -> None:
        height, width, pitch, length, stride, top, bottom = geometry
        lanes = lanes_of(preds)
        for parity in range(2):
            for x in range(parity, width, 2 * lanes):
                listed = _list_offsets(offsets, x, lanes, width, pitch, strip)
                for origin in range(0, len(preds), length):
                    for first in range(top + ((top ^ parity) & 1), min(top + stride, bottom), 2):
                        n = listed
                        for y in range(first, bottom, stride):
                            while n and y + strip[_DY, n - 1] >= height:
                                n -= 1
                            if n:
                                add(preds, target, complete, origin + position(y, x, pitch), strip, n, sums)

    walk.__qualname__ = add.__qualname__  # which names the cache's files
    return Kernel(walk)


@helper
def _add_table(preds: Any, target: Any, complete: bool, here: int, strip: Any, n: int, sums: Any) -> None:
    """n00, n01, n10 and n11."""
    lanes, room = lanes_of(preds), _largest(preds)
    zero, predicted = splat(preds, 0, lanes), load(preds, here, lanes)
    for start in range(0, n, room):
        stop, origin, j = min(start + room, n), 0, 0
        while origin < len(target):
            label = load(target, origin + here, lanes)
            silent = together = joined = both = zero
            # Three loops, since a comparison must not cross a branch.
            if not complete:
                for o in range(start, stop):
                    there = here + strip[_JUMP, np.uint64(o)]
                    other = load(target, origin + there, lanes)
                    same = (load(preds, there, lanes) == predicted) & (other != zero)
                    silent -= other == zero
                    together -= other == label
                    joined -= same
                    both -= same & (other == label)
            elif origin == 0:  # the padding differs from every label and every prediction
                for o in range(start, stop):
                    there = here + strip[_JUMP, np.uint64(o)]
                    agrees, same = load(target, there, lanes) == label, load(preds, there, lanes) == predicted
                    together -= agrees
                    joined -= same
                    both -= agrees & same
            else:  # the annotators vote on the same pairs, so j is known from the first
                for o in range(start, stop):
                    there = here + strip[_JUMP, np.uint64(o)]
                    agrees = load(target, origin + there, lanes) == label
                    together -= agrees
                    both -= agrees & (load(preds, there, lanes) == predicted)
            if not complete or origin == 0:
                j = total(joined & (label != zero))
            t, n11 = total(together & (label != zero)), total(both & (label != zero))
            if complete:
                votes = strip[_PAIRS, stop - 1] - (strip[_PAIRS, start - 1] if start else 0)
            else:
                votes = total((splat(preds, stop - start, lanes) - silent) & (label != zero))
            sums[0] += votes - t - j + n11
            sums[1] += j - n11
            sums[2] += t - n11
            sums[3] += n11
            origin += len(preds)


@helper
def _add_terms(preds: Any, target: Any, complete: bool, here: int, strip: Any, n: int, sums: Any) -> None:
    """RPP's, RMM's and RPM's sums, the votes, and the pairs with a vote. A lane must hold K."""
    lanes, room = lanes_of(preds), _largest(preds) // (len(target) // len(preds))
    zero = splat(preds, 0, lanes)
    for start in range(0, n, room):
        rpp = rmm = size = votes = voted = zero
        for o in range(start, min(start + room, n)):
            there = here + strip[_JUMP, np.uint64(o)]
            together, voting = tally(target, len(preds), here, there, zero)
            # w is `together - apart`: taking off the smaller leaves |w| on the winning side.
            tied = minimum(together, voting - together)
            joined = load(preds, here, lanes) == load(preds, there, lanes)
            rpp += (together - tied) & joined
            rmm += (voting - together - tied) & (joined == zero)
            size += voting - tied - tied
            votes += voting
            voted -= voting != zero
        sums[0] += total(rpp)
        sums[1] += total(rmm)
        sums[2] -= total(size - rpp - rmm)
        sums[3] += total(votes)
        sums[4] += total(voted)


table, terms = _walk(_add_table), _walk(_add_terms)


@helper
def tally(target: Any, length: int, here: int, there: int, zero: Any) -> Any:
    """For as many pairs as `zero` has lanes: how many annotators put each together, and how many vote at all."""
    lanes = lanes_of(zero)
    together = voting = zero
    origin = 0
    while origin < len(target):
        a, b = load(target, origin + here, lanes), load(target, origin + there, lanes)
        kept = (a != zero) & (b != zero)
        voting -= kept
        together -= kept & (a == b)
        origin += length
    return together, voting


@helper
def _largest(indices: Any) -> int:
    return (1 << (8 * indices.itemsize)) - 1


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
