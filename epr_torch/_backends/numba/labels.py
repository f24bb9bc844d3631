"""From class scores to labels in one read of memory, which also finds NaN.

A float's bits, read as a sign and a magnitude, are in the order of its values. The kernels therefore compare
integers, and never convert a 16-bit float.
"""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epr_torch._backends.numba.memory import aligned_zeros, flat_view
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import (
    ROW_BYTES,
    VECTOR_BYTES,
    columns,
    convert,
    highest,
    lanes_of,
    line_of,
    load,
    load_part,
    maximum,
    prefetch,
    select,
    splat,
    store,
    store_part,
)
from epr_torch._backends.numba.threads import run, threads_for

# A class's number must fit a lane of the narrowest floats.
MAX_CLASSES = 2**15 - 1
_INTEGERS = {2: torch.int16, 4: torch.int32, 8: torch.int64}
# The scores in one thread's task, and so the most that is ever copied.
_SLAB = 1 << 21
# The bytes of each class in a block of pixels, and the classes in one pass over it: what reads memory fastest.
_BLOCK = 1 << 13
_PASS = 4
# How many vectors ahead memory is asked for.
_AHEAD = 16


def labels(preds: Tensor, threshold: float | None) -> tuple[Tensor, bool]:
    """`predict_labels`, and whether any score is NaN. Such a pixel may get any label."""
    integers = _INTEGERS[preds.element_size()]
    values, top = preds.resolve_neg().view(integers).numpy(), torch.iinfo(integers).max
    marks = torch.tensor([math.inf, threshold or 0], dtype=torch.float64, device="cpu").to(preds.dtype)
    infinity, bar = marks.view(integers).tolist()
    # A threshold is a class 0 with one score everywhere, and makes the only channel class 1.
    floor = (-top, 0) if threshold is None else (bar if bar >= 0 else -(bar & top), 1)

    images, classes, depth, height, width = values.shape
    out = np.empty((images, depth, height, width), np.uint8 if classes <= 256 else np.int16)
    rows = max(1, _SLAB // (classes * width))
    slices = max(1, rows // height)
    tasks = [
        (values[i, :, z : z + slices, y : y + rows], out[i, z : z + slices, y : y + rows], top, infinity, floor)
        for i, z, y in product(range(images), range(0, depth, slices), range(0, height, rows))
    ]
    return torch.from_numpy(out), any(run(_label_slab, tasks, threads_for(values.size)))


def _label_slab(slab: np.ndarray, out: np.ndarray, top: int, infinity: int, floor: tuple[int, int]) -> bool:
    """Fill `out`, and return whether any score is NaN. `top` has all of a magnitude's bits set."""
    classes, depth, height, width = slab.shape
    size = slab.itemsize
    if classes > 1 and slab.strides[0] == size:
        table = slab.transpose(1, 2, 3, 0).reshape(-1, classes)  # a view where the strides allow
        flat, (stride, _) = flat_view(table if table.strides[1] == size else table.copy())
        tail = np.zeros((classes + 1) * VECTOR_BYTES // size, flat.dtype)
        return _by_pixel(flat, classes, stride, out.ravel(), top, tail) > infinity

    def by_class(values: np.ndarray, found: np.ndarray) -> bool:
        flat, strides = flat_view(values)
        bests, winners = aligned_zeros(2 * _BLOCK // size, flat.dtype).reshape(2, -1)
        return _by_class(flat, classes, strides[0], found, top, *floor, bests, winners) > infinity

    pitch = slab.strides[2] // size
    if depth == 1 and slab.strides[3] == size and width < pitch <= 2 * width:
        # A crop is read with the gaps between its rows, which is quicker than a copy. But a NaN may be in a gap.
        uncropped = np.empty((height, pitch), out.dtype)
        if not by_class(slab, uncropped.ravel()[: (height - 1) * pitch + width]):
            out[0] = uncropped[:, :width]
            return False
    table = slab.reshape(classes, -1)
    return by_class(table if table.strides[1] == size else table.copy(), out.ravel())


@kernel
def _by_class(
    preds: Any, classes: int, stride: int, out: Any, top: int, floor: int, first: int, bests: Any, winners: Any
) -> int:
    """For classes that are `stride` apart, each with its pixels side by side."""
    lanes = line_of(preds)
    largest = zero = splat(preds, 0, lanes)
    magnitude = splat(preds, top, lanes)
    for block in range(0, len(out), len(bests)):
        size = min(len(bests), len(out) - block)
        for i in range(0, size, lanes):
            store(bests, i, splat(preds, floor, lanes))
            store(winners, i, zero)
        for group in range(0, classes, _PASS):
            for i in range(0, size, lanes):
                best, winner = load(bests, i, lanes), load(winners, i, lanes)
                for c in range(group, min(group + _PASS, classes)):
                    at = c * stride + block + i
                    prefetch(preds, at + _AHEAD * lanes)
                    raw = load_part(preds, at, size - i, lanes)
                    key = _keys(raw, magnitude, zero)
                    winner = select(key > best, splat(preds, first + c, lanes), winner)
                    best, largest = maximum(key, best), maximum(raw & magnitude, largest)
                store(bests, i, best)
                store(winners, i, winner)
        labelled = out[block:]
        for i in range(size):
            labelled[i] = winners[i]
    return highest(largest)


@kernel
def _by_pixel(preds: Any, classes: int, stride: int, out: Any, top: int, tail: Any) -> int:
    """For pixels that are `stride` apart, each with its classes side by side. The last ones go through `tail`."""
    lanes, width = lanes_of(preds), ROW_BYTES // preds.itemsize
    largest = zero = splat(preds, 0, lanes)
    magnitude, one = splat(preds, top, lanes), splat(preds, 1, lanes)
    for pixel in range(0, len(out), lanes):
        source, at, step = preds, pixel * stride, stride
        if at + (lanes - 1) * stride + classes + width > len(preds):
            for i in range(min(lanes, len(out) - pixel) * classes):
                tail[i] = preds[at + i // classes * stride + i % classes]
            source, at, step = tail, 0, classes
        best, winner, number = splat(preds, -top, lanes), zero, zero
        for group in range(0, classes, width):
            c = group
            for raw in columns(source, at + group, step):
                if c < classes:
                    prefetch(source, at + (step + 4 * _AHEAD + c) * lanes)
                    key = _keys(raw, magnitude, zero)
                    winner, number = select(key > best, number, winner), number + one
                    best, largest = maximum(key, best), maximum(raw & magnitude, largest)
                c += 1
        store_part(out, pixel, len(out) - pixel, convert(out, winner))
    return highest(largest)


@helper
def _keys(raw: Any, magnitude: Any, zero: Any) -> Any:
    """Integers in the order of the floats with these bits, with one for both zeros."""
    return select(zero > raw, zero - (raw & magnitude), raw)
