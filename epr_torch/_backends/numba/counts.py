"""Pair counts on slices that are laid out.

A kernel walks a band of anchor rows in strips one vector wide, down rows that are one step apart. Those rows are
each other's partners, so most loads hit the first-level cache, and the next strip finds them in the second.
Counts gather in the lanes, so a strip lists only as many offsets at a time as a lane can count.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from epr_torch._awps.pairs import Window, families, offset_table
from epr_torch._backends.numba.relabel import Relabelled
from epr_torch._backends.numba.runtime import Kernel, helper
from epr_torch._backends.numba.simd import lanes_of
from epr_torch._backends.numba.slices import Stack, lay_out, position, stacks
from epr_torch._backends.numba.threads import parts, run
from epr_torch._backends.numba.votes import DY, JUMP, PAIRS, add_agreement, add_table, add_terms

_MOST_OFFSETS = 1 << 7
# The strips whose offsets are listed at a time.
_STRIPS = 32


def count(
    kernel: Kernel, preds: Relabelled, target: Relabelled, windows: Sequence[Window], threads: int
) -> np.ndarray:
    """Run one of this module's kernels on a few volumes of one size, each in its window. Gives their rows."""
    dtype = np.promote_types(preds.flat.dtype, target.flat.dtype)
    every = [stack for axis in families(target.shape) for stack in stacks(target.shape, axis)]
    # The offsets at a time. A lane adds up two vectors' votes, or for the terms all annotators'.
    room = min(
        (256**dtype.itemsize - 1) // (target.shape[0] // len(windows) if kernel is terms else 2), _MOST_OFFSETS
    )
    ignores = None if target.complete else True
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
        sums = np.zeros((len(windows), 5 if kernel is terms else 4), np.int64)
        strips = np.empty((_STRIPS, 3, room + 1), np.int64)
        for i, window in enumerate(windows):
            grid = window.grid(stack.axis)
            offsets = offset_table(grid)
            # The stride is the least multiple of the step that keeps a row's parity.
            geometry = stack.height, stack.width, stack.pitch, stack.length, math.lcm(grid.step_y, 2), *band
            kernel(predicted[i], annotated[i], ignores, offsets, strips, geometry, sums[i])
        return sums

    return reduce(np.add, run(count_stack, [(stack,) for stack in every], threads))


def _walk(add: Callable[..., None]) -> Kernel:
    """The kernel that calls a function of `votes` for each two vectors of anchors.

    Numba's cache knows a closure by its pickle, which is stable only if `add` can be found under its own name.
    """

    def walk(preds: Any, target: Any, ignores: Any, offsets: Any, strips: Any, geometry: Any, sums: Any) -> None:
        height, width, pitch, length, stride, top, bottom = geometry
        lanes, down = lanes_of(preds), 2 * stride * pitch
        span, done = 2 * lanes * len(strips), 0
        while done < len(offsets):
            parity, start = offsets[done, 0], done
            while done < min(len(offsets), start + strips.shape[2] - 1) and offsets[done, 0] == parity:
                done += 1
            for left in range(parity, width, span):
                used = min(len(strips), (width - left - 1) // (2 * lanes) + 1)
                for s in range(used):
                    _list_offsets(offsets, start, done, left + 2 * lanes * s, lanes, width, pitch, down, strips[s])
                for origin in range(0, len(preds), length):
                    for first in range(top + ((top ^ parity) & 1), min(top + stride, bottom), 2):
                        for s in range(used):
                            strip, y, here = strips[s], first, origin + position(first, left, pitch) + lanes * s
                            n, shared = strip[JUMP, -1], strip[DY, -1]
                            while y < bottom:
                                n = _inside(strip, n, height - y)
                                m = _inside(strip, n, height - y - stride) if y + stride < bottom else 0
                                places = here, here + down if m else here
                                add(preds, target, ignores, places, (n, m), strip, shared, sums)
                                y, here = y + 2 * stride, here + 2 * down

    walk.__qualname__ = add.__qualname__  # which names the cache's files
    return Kernel(walk)


agreement, table, terms = _walk(add_agreement), _walk(add_table), _walk(add_terms)


@helper
def _list_offsets(
    offsets: Any, start: int, stop: int, x: int, lanes: int, width: int, pitch: int, down: int, strip: Any
) -> None:
    """List those of some offsets that take an anchor of the strip at `x` to a column inside the image.

    The last column gets their number, and the first whose partners are also those of the vector `down` below.
    """
    n = shared = strip[PAIRS, 0] = 0
    for o in range(start, stop):
        dy, dx = offsets[o, 1], offsets[o, 2]
        inside = min(lanes, (width - x - max(dx, 0) + 1) >> 1) - max(0, (1 - x - dx) >> 1)
        if inside > 0:
            strip[JUMP, n], strip[DY, n] = position(dy, x + dx, pitch) - position(0, x, pitch), dy
            strip[PAIRS, n + 1] = strip[PAIRS, n] + inside
            n += 1
    while shared < n and strip[JUMP, shared] != strip[JUMP, 0] + down:
        shared += 1
    strip[JUMP, -1], strip[DY, -1] = n, shared


@helper
def _inside(strip: Any, n: int, rows: int) -> int:
    """How many of the first `n` offsets reach down fewer than so many rows."""
    while n and strip[DY, np.uint64(n - 1)] >= rows:
        n -= 1
    return n
