"""Between the loss's tensors and the half rows that its kernel works on, with the softmax on the way.

Probabilities are laid out like the indices, but each half row holds all classes, a `line` apart.
"""

from typing import Any

import numpy as np

from epr_torch._backends.numba.floats import exp, widen
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import (
    VECTOR_BYTES,
    interleave,
    line_of,
    load,
    load_part,
    maximum,
    prefetch,
    splat,
    store,
    unzip,
)

LANES = VECTOR_BYTES // 2  # two vectors of float32


@kernel
def read_rows(
    preds: Any, strides: Any, is_half: bool, from_logits: bool, p: Any, shape: Any, rows: tuple[int, int, int]
) -> None:
    """Fill `p` from a range of rows of class scores, which are floats or the bits of 16-bit floats.

    `strides` has where the slice starts in `preds`, and the distances between its classes and its rows.
    """
    classes, _, width, line, half = shape
    origin, per_class, per_row = strides
    at = LANES
    for y in range(*rows):
        for c in range(classes):
            row = origin + c * per_class + y * per_row
            following = row + per_class if c < classes - 1 else origin + (y + rows[2]) * per_row
            for x in range(0, width, 2 * LANES):
                for i in range(0, 2 * LANES, line_of(preds)):
                    prefetch(preds, following + x + i)
                left = load_part(preds, row + x, width - x, LANES)
                right = load_part(preds, row + x + LANES, max(width - x - LANES, 0), LANES)
                even, odd = unzip(left, right)
                store(p, at + c * line + (x >> 1), widen(even, is_half))
                store(p, at + c * line + (x >> 1) + half, widen(odd, is_half))
        for _ in range(2):
            for i in range(at, at + line - LANES if from_logits else at, LANES):
                _softmax(p, i, classes, line)
            at += half


@helper
def _softmax(p: Any, at: int, classes: int, line: int) -> None:
    top = load(p, at, LANES)
    for c in range(1, classes):
        top = maximum(top, load(p, at + c * line, LANES))
    norm = splat(p, 0, LANES)
    for c in range(classes):
        e = exp(load(p, at + c * line, LANES) - top)
        store(p, at + c * line, e)
        norm += e
    scale = splat(p, 1, LANES) / norm
    for c in range(classes):
        store(p, at + c * line, load(p, at + c * line, LANES) * scale)


@helper
def dot(p: Any, at: int, grad_p: Any, to: int, classes: int, line: int) -> Any:
    """<p, grad_p> for a vector of pixels."""
    product = splat(p, 0, LANES)
    for c in range(classes):
        product += load(p, at + c * line, LANES) * load(grad_p, to + c * line, LANES)
    return product


@helper
def softmax_backward(p: Any, at: int, grad_p: Any, to: int, classes: int, line: int) -> None:
    """Turn a vector of pixels' grad_p into the gradient for their logits."""
    mean = dot(p, at, grad_p, to, classes, line)
    for c in range(classes):
        centred = load(grad_p, to + c * line, LANES) - mean
        store(grad_p, to + c * line, load(p, at + c * line, LANES) * centred)


@helper
def write_row(halves: Any, at: int, half: int, out: Any, start: int, width: int, add: bool) -> None:
    """Interleave two half rows, and store them or `add` them to what is there."""
    whole = width - width % (2 * LANES)
    for x in range(0, whole, 2 * LANES):
        low, high = interleave(load(halves, at + (x >> 1), LANES), load(halves, at + half + (x >> 1), LANES))
        if add:
            low, high = low + load(out, start + x, LANES), high + load(out, start + x + LANES, LANES)
        store(out, start + x, low)
        store(out, start + x + LANES, high)
    for x in range(whole, width):
        value, i = halves[np.uint64(at + (x & 1) * half + (x >> 1))], np.uint64(start + x)
        out[i] = out[i] + value if add else value
