"""Between the loss's tensors and the half rows that its kernel works on, with the softmax on the way.

Probabilities are laid out like the indices, but each half row holds all classes, a `line` apart.
"""

from typing import Any

from epr_torch._backends.numba.floats import exp, widen
from epr_torch._backends.numba.runtime import helper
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
    store_part,
    unzip,
)

LANES = VECTOR_BYTES // 2  # two vectors of float32


@helper
def read_row(scores: Any, start: int, down: int, from_logits: bool, p: Any, at: int, shape: Any) -> None:
    """Fill two half rows of `p` from a row of class scores. The next row is `down` away."""
    values, per_class, is_half = scores
    classes, _, width, line, half = shape
    for c in range(classes):
        row = start + c * per_class
        for x in range(0, width, 2 * LANES):
            for i in range(0, 2 * LANES, line_of(values)):
                prefetch(values, row + down + x + i)
            left = load_part(values, row + x, width - x, LANES)
            even, odd = unzip(left, load_part(values, row + x + LANES, width - x - LANES, LANES))
            store(p, at + c * line + (x >> 1), widen(even, is_half))
            store(p, at + c * line + (x >> 1) + half, widen(odd, is_half))
    for own in range(at, at + 2 * half if from_logits else at, half):
        for i in range(own, own + line - LANES, LANES):
            _softmax(p, i, classes, line)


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
def write_row(halves: Any, at: int, half: int, out: Any, start: int, down: int, width: int, add: bool) -> None:
    """Interleave two half rows, and store them or `add` them to what is there. The next row is `down` away."""
    for x in range(0, width, 2 * LANES):
        for part in interleave(load(halves, at + (x >> 1), LANES), load(halves, at + half + (x >> 1), LANES)):
            for i in range(0, LANES, line_of(out)):
                prefetch(out, start + down + x + i)
            store_part(
                out, start + x, width - x, part + load_part(out, start + x, width - x, LANES) if add else part
            )
            x += LANES
