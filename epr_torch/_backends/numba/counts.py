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
from epr_torch._awps.rule import Rule
from epr_torch._backends.numba.groups import Group
from epr_torch._backends.numba.relabel import Relabelled
from epr_torch._backends.numba.runtime import Kernel, helper
from epr_torch._backends.numba.simd import lanes_of
from epr_torch._backends.numba.slices import Stack, lay_out, position, stacks
from epr_torch._backends.numba.threads import parts, run
from epr_torch._backends.numba.votes import DY, JUMP, PAIRS, add_agreement, add_table, add_terms, add_votes

_MOST_OFFSETS = 1 << 7
# The strips whose offsets are listed at a time.
_STRIPS = 32


def count_group(kernel: Kernel, group: Group, rule: Rule, threads: int) -> np.ndarray:
    """Each image's row of counts."""
    preds, target = group.both_sides(threads)
    # Going by the option, and not by each image, takes one compiled kernel rather than two.
    return count(kernel, preds, target, len(group.ignored) > 0, group.windows(target, rule), threads)


def count(
    kernel: Kernel,
    preds: Relabelled | None,
    target: Relabelled,
    ignores: bool,
    windows: Sequence[Window],
    threads: int,
) -> np.ndarray:
    """Run one of this module's kernels on a few volumes of one size, each in its window. Gives their rows."""
    every = [stack for axis in families(target.shape) for stack in stacks(target.shape, axis)]
    share = threads if len(every) == 1 else 1
    tasks = [(kernel, preds, target, ignores, windows, stack, share) for stack in every]
    return reduce(np.add, run(_count_stack, tasks, threads))


def _count_stack(
    kernel: Kernel,
    preds: Relabelled | None,
    target: Relabelled,
    ignores: bool,
    windows: Sequence[Window],
    stack: Stack,
    threads: int,
) -> np.ndarray:
    dtype = np.promote_types((preds or target).flat.dtype, target.flat.dtype)
    predicted = [None] * len(windows) if preds is None else lay_out(preds, stack, dtype).reshape(len(windows), -1)
    annotated = lay_out(target, stack, dtype).reshape(len(windows), -1)
    # More bands than threads: the lower ones have fewer pairs.
    tasks = [
        (kernel, predicted, annotated, ignores, windows, stack, band)
        for band in parts(stack.height, 2 * threads - 1)
    ]
    return reduce(np.add, run(_count_band, tasks, threads))


def _count_band(
    kernel: Kernel,
    preds: Any,
    target: np.ndarray,
    ignores: bool,
    windows: Sequence[Window],
    stack: Stack,
    band: tuple[int, int],
) -> np.ndarray:
    # For each offset, a lane adds up two vectors' votes, or all annotators'.
    per_offset = target.shape[1] // (stack.slices * stack.length) if kernel in (terms, votes) else 2
    room = min((256**target.itemsize - 1) // per_offset, _MOST_OFFSETS)
    strips = np.empty((_STRIPS, 3, room + 1), np.int64), np.empty((_STRIPS, 2), np.int64)
    sums = np.zeros((len(windows), _COLUMNS[kernel]), np.int64)
    for i, window in enumerate(windows):
        grid = window.grid(stack.axis)
        # The stride is the least multiple of the step that keeps a row's parity.
        geometry = *stack[2:], math.lcm(grid.step_y, 2), *band
        kernel(preds[i], target[i], ignores or None, offset_table(grid), *strips, geometry, sums[i])
    return sums


def _walk(add: Callable[..., None]) -> Kernel:
    """The kernel that calls a function of `votes` for each two vectors of anchors.

    Numba's cache knows a closure by its pickle, which is stable only if `add` can be found under its own name.
    """

    def walk(
        preds: Any, target: Any, ignores: Any, offsets: Any, strips: Any, sizes: Any, geometry: Any, sums: Any
    ) -> None:
        slices, height, width, pitch, length, stride, top, bottom = geometry
        lanes, down, stop = lanes_of(target), 2 * stride * pitch, 0
        while stop < len(offsets):
            start, parity = stop, offsets[stop, 0]
            stop = _end_of_list(offsets, start, strips.shape[2] - 1)
            first = top + ((top ^ parity) & 1)
            rows = min(stride, bottom - first + 1) >> 1
            for left in range(parity, width, 2 * lanes * len(strips)):
                used = _list_offsets(offsets, start, stop, left, lanes, width, pitch, down, strips, sizes)
                for column in range(slices * rows * used):
                    z, y, s = _column(column, rows, used)
                    y, strip, n, shared = first + 2 * y, strips[s], sizes[s, 0], sizes[s, 1]
                    here = z * length + position(y, left, pitch) + lanes * s
                    while y < bottom:
                        n = _inside(strip, n, height - y)
                        m = _inside(strip, n, height - y - stride) if y + stride < bottom else 0
                        places = here, here + down if m else here
                        add(preds, target, slices * length, ignores, places, (n, m, shared), strip, sums)
                        y, here = y + 2 * stride, here + 2 * down

    walk.__qualname__ = add.__qualname__  # which names the cache's files
    return Kernel(walk)


agreement, table, terms, votes = _walk(add_agreement), _walk(add_table), _walk(add_terms), _walk(add_votes)
_COLUMNS = {agreement: 2, table: 4, terms: 5, votes: 2}


@helper
def _end_of_list(offsets: Any, start: int, room: int) -> int:
    """Where the offsets from `start` on change their anchors' parity, or fill a list."""
    stop = start
    while stop < min(len(offsets), start + room) and offsets[stop, 0] == offsets[start, 0]:
        stop += 1
    return stop


@helper
def _column(number: int, rows: int, strips: int) -> tuple[Any, Any, Any]:
    """The slice, the first row and the strip of a column of vectors."""
    row = np.uint32(number) // np.uint32(strips)
    z = np.uint32(row) // np.uint32(rows)
    return np.int64(z), np.int64(row) - np.int64(z) * rows, number - np.int64(row) * strips


@helper
def _list_offsets(
    offsets: Any,
    start: int,
    stop: int,
    left: int,
    lanes: int,
    width: int,
    pitch: int,
    down: int,
    strips: Any,
    sizes: Any,
) -> int:
    """For each strip from column `left` on, list the offsets that take one of its anchors into the image.

    `sizes` gets their number, and the first whose partners are also those of the vector `down` below. Returns
    the number of strips.
    """
    used = min(len(strips), (width - left - 1) // (2 * lanes) + 1)
    for s in range(used):
        strip, x = strips[s], left + 2 * lanes * s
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
        sizes[s, 0], sizes[s, 1] = n, shared
    return used


@helper
def _inside(strip: Any, n: int, rows: int) -> int:
    """How many of the first `n` offsets reach down fewer than so many rows."""
    while n and strip[DY, np.uint64(n - 1)] >= rows:
        n -= 1
    return n
