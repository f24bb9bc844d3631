"""The loss's overlap and its gradient in a stack of slices. `portable.loss` defines the overlap and `grad_p`.

Rows that are a whole number of steps apart pair only with each other. A band of such rows goes from input to
gradient while it is in the cache, and writes to no other row. The result therefore does not depend on the
number of threads.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from epr_torch._awps.pairs import Grid, offset_table
from epr_torch._backends.numba.memory import aligned_zeros, flat_view
from epr_torch._backends.numba.probabilities import LANES, dot, read_row, softmax_backward, write_row
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import convert, load, select, splat, store, total
from epr_torch._backends.numba.slices import Stack, position
from epr_torch._backends.numba.votes import tally

# The partners whose weights are listed at a time. With more, their rows would leave the first-level cache.
_CHUNK = 32
# With one annotator and at most so many classes, all their sums fit in registers and no weight is listed.
_FEW = 4
# A slice with at most so many class scores stays in the cache whole.
_SMALL = 1 << 16
# A band also reads the rows that its window reaches, so it is this many windows high.
_WINDOWS = 16
# The columns of a list of partners: the offset, and the distance in the indices and in the probabilities.
_DY, _DX, _IN_INDICES, _IN_P = range(4)
# A pixel's partners: those of its own sweep, then the anchors that reach it in the even and in the odd sweep.
_LISTS = 3


class LossInput(NamedTuple):
    """A stack's (C, slices, H, W) class scores, and where their gradient goes. Rows must be contiguous."""

    values: np.ndarray
    is_half: bool
    """Whether integer `values` are the bits of float16, rather than of bfloat16."""
    from_logits: bool
    gradient: np.ndarray
    """It is empty if none is wanted."""
    add: bool
    """Whether to add to the gradient, rather than to overwrite it."""


def bands(classes: int, stack: Stack, grid: Grid) -> list[range]:
    """A slice's rows, in parts that can be worked on side by side."""
    if classes * stack.height * stack.width <= _SMALL:
        return [range(stack.height)]
    size = _WINDOWS * (grid.count_y - 1)
    related = [range(first, stack.height, grid.step_y) for first in range(min(grid.step_y, stack.height))]
    return [rows[i : i + size] for rows in related for i in range(0, len(rows), size)]


def band_overlaps(
    given: LossInput, target: np.ndarray, ratio: float, stack: Stack, grid: Grid, own: Sequence[range]
) -> list[float]:
    """The overlap of some `bands` in each slice. A vote for "apart" counts `ratio` times.

    `target` is laid out, and a signed lane of it must hold K.
    """
    dtype, classes, step = given.gradient.dtype, len(given.values), own[0].step
    reach = (grid.count_y - 1) * grid.step_y
    # The distance from one class to the next, and from one half row to the next. Classes are taken in twos.
    blocks = math.ceil(stack.width / (2 * LANES))
    line = (blocks + 1) * LANES
    are_few = classes <= _FEW and len(target) == stack.slices * stack.length
    half = (_FEW if are_few else classes + classes % 2) * line
    shape = classes, stack.height, stack.width, line, half

    most = min(max(map(len, own)) + 2 * reach // step, math.ceil(stack.height / step))
    p = aligned_zeros(LANES + 2 * most * half, dtype)
    listed = blocks * _CHUNK
    weighed = aligned_zeros(listed * LANES, dtype), np.empty(listed, np.int64), np.empty(blocks, np.int64)
    way = (True, None) if are_few else (None, weighed)
    scratch = aligned_zeros(2 * half, dtype), *_partners(grid, step, stack.pitch, half)
    values, strides = flat_view(given.values)
    gradient, steps = flat_view(given.gradient) if given.gradient.size else (given.gradient.ravel(), (0,) * 4)
    source, out = (values, strides, given.is_half, given.from_logits), (gradient, steps, given.add)
    layout, spans = (stack.pitch, stack.length), np.array([(rows[0], rows[-1] + 1) for rows in own], np.int64)
    found = np.zeros((stack.slices, len(own)), np.float64)
    _overlaps(source, p, out, target, ratio, layout, scratch, *way, shape, (spans, step, reach), found)
    return found.ravel().tolist()


@lru_cache(maxsize=32)
def _partners(grid: Grid, step: int, pitch: int, half: int) -> tuple[np.ndarray, np.ndarray]:
    """The lists for each parity of a pixel's row and column, one after the other, and where each starts.

    Each goes by rising |dy|. `p` holds every `step`-th row.
    """
    sweep, down, across = offset_table(grid).T
    y, x, kind = np.indices((2, 2, _LISTS), np.int64).reshape(3, -1, 1)
    dy, dx = np.where(kind, -down, down), np.where(kind, -across, across)
    anchor_y, anchor_x = np.where(kind, y + dy, y), np.where(kind, x + dx, x)
    listed = (anchor_y & 1 == sweep) & (anchor_x & 1 == sweep) & ((kind == 0) | (kind == 1 + sweep))
    in_indices = position(dy, x + dx, pitch) - position(0, x, pitch)
    in_p = (2 * (dy // step) + ((x + dx) & 1) - x) * half + ((x + dx) >> 1)
    return np.stack([dy, dx, in_indices, in_p], -1)[listed], np.append(0, listed.sum(1).cumsum(dtype=np.int64))


@kernel
def _overlaps(
    source: Any,
    p: Any,
    out: Any,
    target: Any,
    ratio: float,
    layout: Any,
    scratch: Any,
    few: Any,
    weighed: Any,
    shape: Any,
    bands: Any,
    found: Any,
) -> None:
    """Add each slice's and band's overlap to `found`. A row is read when the window first reaches it.

    Either `few` or `weighed` is None, so that Numba compiles only the other way to gather.
    """
    values, strides, is_half, from_logits = source
    gradient, steps, add = out
    grad_p, partners, starts = scratch
    pitch, length = layout
    classes, height, width, line, half = shape
    spans, step, reach = bands
    for n in range(found.size):
        s, band = n // len(spans), n % len(spans)
        top = unread = max(spans[band, 0] - reach, spans[band, 0] % step)
        for y in range(spans[band, 0], spans[band, 1], step):
            while unread < min(y + reach + 1, height):
                scores, at = (values, strides[0], is_half), LANES + (unread - top) // step * 2 * half
                read_row(
                    scores, s * strides[1] + unread * strides[2], step * strides[2], from_logits, p, at, shape
                )
                unread += step
            at = LANES + (y - top) // step * 2 * half
            for i in range(0, len(grad_p), LANES):
                store(grad_p, i, splat(grad_p, 0, LANES))
            for parity in range(2):
                own, here = parity * half, s * length + position(y, parity, pitch)
                # The value needs each pair once only, from its anchor.
                for kind in range(_LISTS if len(gradient) else 1):
                    which = (2 * (y & 1) + parity) * _LISTS + kind
                    stop = starts[which + 1]
                    while stop > starts[which] and not 0 <= y + partners[stop - 1, _DY] < height:
                        stop -= 1
                    for start in range(starts[which], stop, _CHUNK):
                        chunk = partners[start : min(start + _CHUNK, stop)]
                        if few is not None:
                            _weigh_and_gather(
                                target, ratio, here, parity, width, chunk, p, at + own, line, grad_p, own
                            )
                        if weighed is not None:
                            _weigh(target, ratio, len(found) * length, here, parity, width, chunk, weighed)
                            for c in range(own, own + half, 2 * line):
                                _gather(p, at + c, line, weighed, grad_p, c)
                    if kind == 0:
                        for i in range(own, own + line - LANES, LANES):
                            found[s, band] += total(dot(p, at + i, grad_p, i, classes, line))
                if len(gradient) and from_logits:
                    for i in range(own, own + line - LANES, LANES):
                        softmax_backward(p, at + i, grad_p, i, classes, line)
            for c in range(classes if len(gradient) else 0):
                to = c * steps[0] + s * steps[1] + y * steps[2]
                write_row(grad_p, c * line, half, gradient, to, step * steps[2], width, add)


@helper
def _weigh(
    target: Any, ratio: float, length: int, here: int, x: int, width: int, partners: Any, weighed: Any
) -> None:
    """List w for these partners, vector by vector of the half row that begins `here`, with column `x`."""
    weights, jumps, ends = weighed
    n, zero, ratios = 0, splat(target, 0, LANES), splat(weights, ratio, LANES)
    for block in range(len(ends)):
        for o in range(len(partners)):
            if -2 * LANES < x + partners[o, _DX] < width:
                together, voting = tally(target, length, here, here + partners[o, _IN_INDICES], zero)
                store(
                    weights, n * LANES, convert(weights, together) - convert(weights, voting - together) * ratios
                )
                jumps[np.uint64(n)] = partners[o, _IN_P]
                n += 1
        ends[block] = n
        here, x = here + LANES, x + 2 * LANES


@helper
def _gather(p: Any, at: int, line: int, weighed: Any, grad_p: Any, to: int) -> None:
    """Add the listed partners' weighted probabilities to a half row's `grad_p`, for two classes."""
    weights, jumps, ends = weighed
    start = 0
    for block in range(len(ends)):
        first, second = load(grad_p, to, LANES), load(grad_p, to + line, LANES)
        for o in range(start, ends[block]):
            w = load(weights, o * LANES, LANES)
            there = at + jumps[np.uint64(o)]
            first += w * load(p, there, LANES)
            second += w * load(p, there + line, LANES)
        store(grad_p, to, first)
        store(grad_p, to + line, second)
        start, at, to = ends[block], at + LANES, to + LANES


@helper
def _weigh_and_gather(
    target: Any,
    ratio: float,
    here: int,
    x: int,
    width: int,
    partners: Any,
    p: Any,
    at: int,
    line: int,
    grad_p: Any,
    to: int,
) -> None:
    """`_weigh` and `_gather` in one pass, for one annotator and `_FEW` classes."""
    zero, ratios = splat(target, 0, LANES), splat(p, ratio, LANES)
    for _ in range(0, line - LANES, LANES):
        a, b = load(grad_p, to, LANES), load(grad_p, to + line, LANES)
        c, d = load(grad_p, to + 2 * line, LANES), load(grad_p, to + 3 * line, LANES)
        label = load(target, here, LANES)
        apart = label != zero  # -1 where this pixel has a label
        for o in range(len(partners)):
            if -2 * LANES < x + partners[o, _DX] < width:
                other = load(target, here + partners[o, _IN_INDICES], LANES)
                w = convert(p, select(other == label, zero - apart, apart) & (other != zero))
                if ratio != 1:
                    w = select(w, w * ratios, w)
                there = at + partners[o, _IN_P]
                a, b = a + w * load(p, there, LANES), b + w * load(p, there + line, LANES)
                c, d = c + w * load(p, there + 2 * line, LANES), d + w * load(p, there + 3 * line, LANES)
        store(grad_p, to, a)
        store(grad_p, to + line, b)
        store(grad_p, to + 2 * line, c)
        store(grad_p, to + 3 * line, d)
        at, to, here, x = at + LANES, to + LANES, here + LANES, x + 2 * LANES
