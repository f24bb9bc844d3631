"""The loss's overlap and its gradient in one slice. `contract.SoftSums` defines them, and `grad_p`.

Rows that are a whole number of steps apart pair only with each other. Such a set of rows goes from input to
gradient while it is in the cache, and writes to no other row. The result therefore does not depend on the
number of threads.
"""

import math
from typing import Any

import numpy as np

from epr_torch._awps.pairs import Grid, offset_table
from epr_torch._backends.numba.counts import tally
from epr_torch._backends.numba.memory import aligned_zeros
from epr_torch._backends.numba.probabilities import LANES, dot, read_rows, softmax_backward, write_row
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import convert, load, splat, store, total
from epr_torch._backends.numba.slices import Stack, position

# Classes whose sums stay in registers across the offsets.
_GROUP = 2
# The columns of a list of partners: the offset, and the distance in the indices and in the probabilities.
_DY, _DX, _IN_INDEX, _IN_P = range(4)


def slice_overlaps(
    preds: np.ndarray,
    is_half: bool,
    from_logits: bool,
    gradient: np.ndarray,
    target: np.ndarray,
    ratio: float,
    stack: Stack,
    grid: Grid,
    firsts: range,
) -> list[float]:
    """The overlap of rows `first`, `first + step`, ... for each of `firsts` in each slice.

    `preds` and `gradient` have a flat (C, H, W) row for each slice; empty rows skip the gradient's work. A signed
    lane of `target` must hold K.
    """
    offsets, dtype, step = offset_table(grid), gradient.dtype, grid.step_y
    classes = preds.shape[1] // (stack.height * stack.width)
    # The distance from one class to the next, and from one half row to the next.
    blocks = math.ceil(stack.width / (2 * LANES))
    line = (blocks + 1) * LANES
    half = math.ceil(classes / _GROUP) * _GROUP * line
    shape = classes, stack.height, stack.width, line, half
    p = aligned_zeros(LANES + 2 * math.ceil(stack.height / step) * half, dtype)
    # For each vector of a half row, its partners in one other row. Both sweeps can reach that row.
    listed = blocks * 2 * grid.count_x
    weighed = aligned_zeros(listed * LANES, dtype), np.empty(listed, np.int64), np.empty(blocks, np.int64)
    scratch = aligned_zeros(2 * half, dtype), weighed, np.empty((len(offsets), 4), np.int64)
    offsets = np.column_stack([offsets, offsets[:, 1] // step])

    found = []
    for s in range(stack.slices):
        layout = s * stack.length, stack.pitch, stack.slices * stack.length
        for first in firsts:
            read_rows(preds[s], is_half, from_logits, p, shape, first, step)
            found.append(
                _overlap(p, from_logits, gradient[s], target, ratio, layout, offsets, scratch, shape, first, step)
            )
    return found


@kernel
def _overlap(
    p: Any,
    from_logits: bool,
    gradient: Any,
    target: Any,
    ratio: float,
    layout: Any,
    offsets: Any,
    scratch: Any,
    shape: Any,
    first: int,
    step: int,
) -> float:
    grad_p, weighed, partners = scratch
    origin, pitch, length = layout
    classes, height, width, line, half = shape
    overlap, at = 0.0, LANES
    for y in range(first, height, step):
        for i in range(0, len(grad_p), LANES):
            store(grad_p, i, splat(grad_p, 0, LANES))
        for parity in range(2):
            own, start = parity * half, origin + position(y, parity, pitch)
            # First from the anchors, which is all that the value needs, then from the pairs' other ends.
            for sign in range(1, -2 if len(gradient) else 0, -2):
                count = _partners(offsets, sign, y, parity, height, pitch, half, partners)
                # One row of partners at a time, so that it stays in the first-level cache for all dx.
                done = 0
                while done < count:
                    done = _weigh(target, ratio, length, start, parity, width, partners, done, count, weighed)
                    for c in range(own, own + half, _GROUP * line):
                        _gather(p, at + c, line, weighed, grad_p, c)
                if sign > 0:
                    for i in range(own, own + line - LANES, LANES):
                        overlap += total(dot(p, at + i, grad_p, i, classes, line))
            if len(gradient) and from_logits:
                for i in range(own, own + line - LANES, LANES):
                    softmax_backward(p, at + i, grad_p, i, classes, line)
        if len(gradient):
            for c in range(classes):
                write_row(grad_p, c * line, half, gradient, (c * height + y) * width, width)
        at += 2 * half
    return overlap


@helper
def _partners(offsets: Any, sign: int, y: int, parity: int, height: int, pitch: int, half: int, out: Any) -> int:
    """List a half row's partners, at the far end (`sign` 1) or at the anchor (-1) of their pair.

    `offsets` has a fourth column, with dy in steps.
    """
    n = 0
    for o in range(len(offsets)):
        dy, dx = sign * offsets[o, 1], sign * offsets[o, 2]
        anchor_y, anchor_x = (y, parity) if sign > 0 else (y + dy, parity + dx)
        if 0 <= y + dy < height and anchor_y & 1 == offsets[o, 0] and anchor_x & 1 == offsets[o, 0]:
            x = parity + dx
            out[n, _DY], out[n, _DX] = dy, dx
            out[n, _IN_INDEX] = position(dy, x, pitch) - position(0, parity, pitch)
            out[n, _IN_P] = (2 * sign * offsets[o, 3] + (x & 1) - parity) * half + (x >> 1)
            n += 1
    return n


@helper
def _weigh(
    target: Any,
    ratio: float,
    length: int,
    here: int,
    x: int,
    width: int,
    partners: Any,
    start: int,
    count: int,
    weighed: Any,
) -> int:
    """List w, vector by vector of a half row, for the partners from `start` on that lie in one row.

    The half row begins at `here` in the indices, with column `x`. Returns the next row's first partner.
    """
    weights, jumps, ends = weighed
    stop = start
    while stop < count and partners[stop, _DY] == partners[start, _DY]:
        stop += 1
    n, zero = 0, splat(target, 0, LANES)
    for block in range(len(ends)):
        for o in range(np.uint64(start), np.uint64(stop)):
            if -2 * LANES < x + partners[o, _DX] < width:
                together, voting = tally(target, length, here, here + partners[o, _IN_INDEX], zero)
                apart = convert(weights, voting - together) * splat(weights, ratio, LANES)
                store(weights, n * LANES, convert(weights, together) - apart)
                jumps[np.uint64(n)] = partners[o, _IN_P]
                n += 1
        ends[block] = n
        here, x = here + LANES, x + 2 * LANES
    return stop


@helper
def _gather(p: Any, at: int, line: int, weighed: Any, grad_p: Any, to: int) -> None:
    """Add the listed partners' weighted probabilities to a half row's grad_p, for one group of classes."""
    weights, jumps, ends = weighed
    start = 0
    for block in range(len(ends)):
        f0, f1 = load(grad_p, to, LANES), load(grad_p, to + line, LANES)
        for o in range(start, ends[block]):
            w = load(weights, o * LANES, LANES)
            there = at + jumps[np.uint64(o)]
            f0 += w * load(p, there, LANES)
            f1 += w * load(p, there + line, LANES)
        store(grad_p, to, f0)
        store(grad_p, to + line, f1)
        start, at, to = ends[block], at + LANES, to + LANES
