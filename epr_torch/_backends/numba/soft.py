"""The soft field on encoded annotations, with the softmax and its backward pass fused around it.

Rows that are a whole number of steps apart pair only with each other. One call takes such a set of
rows from input to gradient while it is in the cache, and writes to no other row. The result therefore
does not depend on the number of threads.

Probabilities are laid out like the codes, in half rows, with each half row holding all classes.
"""

import math
from typing import Any

import numpy as np

from epr_torch._awps.pairs import Grid, offset_table
from epr_torch._backends.numba.codes import Layout, position
from epr_torch._backends.numba.counts import tally
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import (
    VECTOR_BYTES,
    exp,
    interleave,
    load,
    maximum,
    splat,
    store,
    to_floats,
    total,
    unzip,
)

_LANES = 16
# Classes whose sums stay in registers across all offsets.
_GROUP = 4
# The columns of a list of partners: the offset, and the distance in the codes and in the probabilities.
_DY, _DX, _IN_CODES, _IN_P = range(4)


def soft_rows(
    preds: np.ndarray,
    gradient: np.ndarray,
    target: np.ndarray,
    layout: Layout,
    grid: Grid,
    first: int,
    from_logits: bool,
) -> tuple[float, int, int]:
    """The overlap, the sum of w and the votes of rows `first`, `first + step`, ... of one image.

    `preds` and `gradient` are flat (C, H, W) arrays; an empty `gradient` skips its work. A signed lane
    of `target` must hold K.
    """
    offsets = offset_table(grid)
    classes = len(preds) // (layout.height * layout.width)
    rows = len(range(first, layout.height, grid.step_y))
    # The distance from one class to the next, and from one half row to the next.
    line = (math.ceil(layout.width / (2 * _LANES)) + 1) * _LANES
    half = math.ceil(classes / _GROUP) * _GROUP * line
    p = _aligned_zeros(_LANES + 2 * rows * half, preds.dtype)
    field = _aligned_zeros(2 * half, preds.dtype)
    # For each vector of a half row, its partners in one other row. Both sweeps can reach that row.
    blocks = line // _LANES
    listed = blocks * 2 * grid.count_x
    weighed = _aligned_zeros(listed * _LANES, preds.dtype), np.empty(listed, np.int64), np.empty(blocks, np.int64)
    scratch = p, field, weighed, np.empty((len(offsets), 4), np.int64)
    shape = classes, rows, line, half
    return _soft_rows(
        preds, gradient, target, offsets, scratch, tuple(layout), shape, first, grid.step_y, from_logits
    )


def _aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    zeros = np.zeros(size + _LANES, dtype)
    start = -zeros.ctypes.data % VECTOR_BYTES // dtype.itemsize
    return zeros[start : start + size]


@kernel
def _soft_rows(
    preds: Any,
    gradient: Any,
    target: Any,
    offsets: Any,
    scratch: Any,
    layout: Any,
    shape: Any,
    first: int,
    step: int,
    from_logits: bool,
) -> tuple[float, int, int]:
    p, field, weighed, partners = scratch
    height, width, pitch, _ = layout
    classes, rows, line, half = shape
    for row in range(rows):
        at = _LANES + 2 * row * half
        for c in range(classes):
            _split(preds, (c * height + first + row * step) * width, width, p, at + c * line, half)
        if from_logits:
            for own in range(0, 2 * half, half):
                for i in range(own, own + line - _LANES, _LANES):
                    _softmax(p, at + i, classes, line)

    overlap = weight = votes = 0.0
    for row in range(rows):
        y, at = first + row * step, _LANES + 2 * row * half
        for i in range(len(field)):
            field[i] = 0
        for parity in range(2):
            own = parity * half
            # First from the anchors, which is all that the value needs, then from the pairs' other ends.
            for sign in range(1, -2 if len(gradient) else 0, -2):
                count = _partners(offsets, sign, y, parity, step, height, pitch, half, partners)
                # One row of partners at a time, so that it stays in the first-level cache for all dx.
                done = 0
                while done < count:
                    done, blocks, summed, voted = _weigh(target, layout, y, parity, partners, done, count, weighed)
                    for c in range(own, own + half, _GROUP * line):
                        _gather(p, at + c, line, weighed, blocks, field, c)
                    if sign > 0:
                        weight, votes = weight + summed, votes + voted
                if sign > 0:
                    for i in range(own, own + line - _LANES, _LANES):
                        overlap += total(_dot(p, at + i, field, i, classes, line))
            if len(gradient) and from_logits:
                for i in range(own, own + line - _LANES, _LANES):
                    _softmax_backward(p, at + i, field, i, classes, line)
        if len(gradient):
            for c in range(classes):
                _merge(field, c * line, half, gradient, (c * height + y) * width, width)
    return overlap, int(weight), int(votes)


@helper
def _partners(
    offsets: Any, sign: int, y: int, parity: int, step: int, height: int, pitch: int, half: int, out: Any
) -> int:
    """List a half row's partners, at the far end (`sign` 1) or at the anchor (-1) of their pair."""
    n = 0
    for o in range(len(offsets)):
        dy, dx = sign * offsets[o, 1], sign * offsets[o, 2]
        anchor_y, anchor_x = (y, parity) if sign > 0 else (y + dy, parity + dx)
        if 0 <= y + dy < height and anchor_y & 1 == offsets[o, 0] and anchor_x & 1 == offsets[o, 0]:
            x = parity + dx
            out[n, _DY], out[n, _DX] = dy, dx
            out[n, _IN_CODES] = position(dy, x, pitch) - position(0, parity, pitch)
            out[n, _IN_P] = (2 * (dy // step) + (x & 1) - parity) * half + (x >> 1)
            n += 1
    return n


@helper
def _weigh(
    target: Any, layout: Any, y: int, parity: int, partners: Any, start: int, count: int, weighed: Any
) -> tuple[int, int, float, float]:
    """List w, vector by vector of a half row, for the partners from `start` on that lie in one row.

    Returns the next row's first partner, the number of vectors, the sum of w and the votes.
    """
    weights, jumps, ends = weighed
    _, width, pitch, length = layout
    stop = start
    while stop < count and partners[stop, _DY] == partners[start, _DY]:
        stop += 1
    n = blocks = 0
    weight = votes = 0.0
    for x in range(parity, width, 2 * _LANES):
        here = position(y, x, pitch)
        summed = voted = splat(weights, 0, _LANES)
        for o in range(np.uint64(start), np.uint64(stop)):
            if -2 * _LANES < x + partners[o, _DX] < width:
                together, voting = tally(target, length, here, here + partners[o, _IN_CODES], _LANES)
                w = to_floats(weights, together + together - voting)
                store(weights, n * _LANES, w)
                jumps[np.uint64(n)] = partners[o, _IN_P]
                n += 1
                summed += w
                voted += to_floats(weights, voting)
        ends[blocks] = n
        blocks += 1
        weight, votes = weight + total(summed), votes + total(voted)
    return stop, blocks, weight, votes


@helper
def _gather(p: Any, at: int, line: int, weighed: Any, blocks: int, field: Any, to: int) -> None:
    """Add the listed partners' weighted probabilities to a half row's field, for one group of classes."""
    weights, jumps, ends = weighed
    start = 0
    for block in range(blocks):
        f0, f1 = load(field, to, _LANES), load(field, to + line, _LANES)
        f2, f3 = load(field, to + 2 * line, _LANES), load(field, to + 3 * line, _LANES)
        for o in range(start, ends[block]):
            w = load(weights, o * _LANES, _LANES)
            there = at + jumps[np.uint64(o)]
            f0 += w * load(p, there, _LANES)
            f1 += w * load(p, there + line, _LANES)
            f2 += w * load(p, there + 2 * line, _LANES)
            f3 += w * load(p, there + 3 * line, _LANES)
        store(field, to, f0)
        store(field, to + line, f1)
        store(field, to + 2 * line, f2)
        store(field, to + 3 * line, f3)
        start, at, to = ends[block], at + _LANES, to + _LANES


@helper
def _dot(p: Any, at: int, field: Any, to: int, classes: int, line: int) -> Any:
    dot = splat(p, 0, _LANES)
    for c in range(classes):
        dot += load(p, at + c * line, _LANES) * load(field, to + c * line, _LANES)
    return dot


@helper
def _softmax(p: Any, at: int, classes: int, line: int) -> None:
    top = load(p, at, _LANES)
    for c in range(1, classes):
        top = maximum(top, load(p, at + c * line, _LANES))
    norm = splat(p, 0, _LANES)
    for c in range(classes):
        e = exp(load(p, at + c * line, _LANES) - top)
        store(p, at + c * line, e)
        norm += e
    scale = splat(p, 1, _LANES) / norm
    for c in range(classes):
        store(p, at + c * line, load(p, at + c * line, _LANES) * scale)


@helper
def _softmax_backward(p: Any, at: int, field: Any, to: int, classes: int, line: int) -> None:
    mean = _dot(p, at, field, to, classes, line)
    for c in range(classes):
        centred = load(field, to + c * line, _LANES) - mean
        store(field, to + c * line, load(p, at + c * line, _LANES) * centred)


@helper
def _split(source: Any, start: int, width: int, halves: Any, at: int, half: int) -> None:
    """Copy a row's even and odd columns to two half rows."""
    whole = width - width % (2 * _LANES)
    for x in range(0, whole, 2 * _LANES):
        even, odd = unzip(load(source, start + x, _LANES), load(source, start + x + _LANES, _LANES))
        store(halves, at + (x >> 1), even)
        store(halves, at + half + (x >> 1), odd)
    for x in range(whole, width):
        halves[at + (x & 1) * half + (x >> 1)] = source[start + x]


@helper
def _merge(halves: Any, at: int, half: int, destination: Any, start: int, width: int) -> None:
    """The inverse of `_split`."""
    whole = width - width % (2 * _LANES)
    for x in range(0, whole, 2 * _LANES):
        low, high = interleave(load(halves, at + (x >> 1), _LANES), load(halves, at + half + (x >> 1), _LANES))
        store(destination, start + x, low)
        store(destination, start + x + _LANES, high)
    for x in range(whole, width):
        destination[start + x] = halves[at + (x & 1) * half + (x >> 1)]
