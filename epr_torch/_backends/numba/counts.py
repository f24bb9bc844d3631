"""Pair counts on slices that are laid out.

A kernel walks a band of anchor rows in strips one vector wide, down rows that are one step apart. Those
rows are each other's partners, so nearly every load hits the first-level cache. Counts gather in the
lanes, so a strip lists only as many offsets at a time as a lane can count.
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

_MOST_OFFSETS = 1 << 9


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
        strip = np.empty((3, room + 1), np.int64)
        for i, window in enumerate(windows):
            grid = window.grid(stack.axis)
            offsets = offset_table(grid)
            # The stride is the least multiple of the step that keeps a row's parity.
            geometry = stack.height, stack.width, stack.pitch, stack.length, math.lcm(grid.step_y, 2), *band
            kernel(predicted[i], annotated[i], ignores, offsets, strip, geometry, sums[i])
        return sums

    return reduce(np.add, run(count_stack, [(stack,) for stack in every], threads))


def _walk(add: Callable[..., None]) -> Kernel:
    """The kernel that calls a function of `votes` for each two vectors of anchors.

    Numba's cache knows a closure by its pickle, which is stable only if `add` can be found under its own name.
    """

    def walk(preds: Any, target: Any, ignores: Any, offsets: Any, strip: Any, geometry: Any, sums: Any) -> None:
        height, width, pitch, length, stride, top, bottom = geometry
        lanes, down = lanes_of(preds), 2 * stride * pitch
        for parity in range(2):
            for x in range(parity, width, 2 * lanes):
                done = 0
                while done < len(offsets):
                    listed, done = _list_offsets(offsets, done, x, lanes, width, pitch, strip)
                    shared = 0
                    while shared < listed and strip[JUMP, shared] != strip[JUMP, 0] + down:
                        shared += 1
                    for origin in range(0, len(preds), length):
                        for y in range(top + ((top ^ parity) & 1), min(top + stride, bottom), 2):
                            here, n = origin + position(y, x, pitch), listed
                            while y < bottom:
                                n = _inside(strip, n, height - y)
                                m = _inside(strip, n, height - y - stride) if y + stride < bottom else 0
                                add(
                                    preds,
                                    target,
                                    ignores,
                                    (here, here + down if m else here),
                                    (n, m),
                                    strip,
                                    shared,
                                    sums,
                                )
                                y, here = y + 2 * stride, here + 2 * down

    walk.__qualname__ = add.__qualname__  # which names the cache's files
    return Kernel(walk)


agreement, table, terms = _walk(add_agreement), _walk(add_table), _walk(add_terms)


@helper
def _list_offsets(
    offsets: Any, start: int, x: int, lanes: int, width: int, pitch: int, strip: Any
) -> tuple[int, int]:
    """List, by rising dy and while there is room, the offsets that take an anchor of a strip into the image.

    Returns how many are listed, and the first that is left.
    """
    n = strip[PAIRS, 0] = 0
    for o in range(start, len(offsets)):
        dy, dx = offsets[o, 1], offsets[o, 2]
        inside = min(lanes, (width - x - max(dx, 0) + 1) >> 1) - max(0, (1 - x - dx) >> 1)
        if offsets[o, 0] == x & 1 and inside > 0:
            if n + 1 == strip.shape[1]:
                return n, o
            strip[JUMP, n], strip[DY, n] = position(dy, x + dx, pitch) - position(0, x, pitch), dy
            strip[PAIRS, n + 1] = strip[PAIRS, n] + inside
            n += 1
    return n, len(offsets)


@helper
def _inside(strip: Any, n: int, rows: int) -> int:
    """How many of the first `n` offsets reach down fewer than so many rows."""
    while n and strip[DY, np.uint64(n - 1)] >= rows:
        n -= 1
    return n
