"""A volume's slices, laid out for vector comparisons. An image is a volume of one slice.

A slice is stored as 2 H half rows: the even columns of row 0, its odd columns, the even columns of row 1, and
so on. AWPS's anchors are then contiguous, and so are their partners at any offset. Padding with index 0 around
each half row lets a vector hang over either end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epr_torch._backends.numba.relabel import OVERHANG, Relabelled
from epr_torch._backends.numba.runtime import brief_kernel, helper
from epr_torch._backends.numba.simd import VECTOR_BYTES, convert, load, splat, store, unzip
from epr_torch._backends.numba.strides import copy

_PAD = VECTOR_BYTES
_LANES = OVERHANG // 2
# The pixels in a stack, which stays in the cache while its pairs are counted.
_STACK = 1 << 17
# Slices across the last axis share their cache lines, so at least this many are read together.
_NEIGHBOURS = 16
_ORDERS = (0, 1, 2), (1, 0, 2), (2, 0, 1)


class Stack(NamedTuple):
    """Neighbouring slices across one axis of a volume."""

    axis: int
    first: int
    slices: int
    height: int
    width: int
    pitch: int
    """The distance between half rows."""
    length: int
    """The distance between slices."""

    def of(self, volumes: np.ndarray) -> np.ndarray:
        """The stack's part of (n, D, H, W) volumes, as an (n, slices, height, width) view."""
        order = (1 + axis for axis in _ORDERS[self.axis])
        return volumes.transpose(0, *order)[:, self.first : self.first + self.slices]


def stacks(shape: Sequence[int], axis: int) -> list[Stack]:
    """All slices of a (..., D, H, W) volume across one axis."""
    slices, height, width = (shape[side - 3] for side in _ORDERS[axis])
    size = max(_STACK // (height * width), _NEIGHBOURS if axis == 2 else 1)
    pitch = (width + 1) // 2 + _PAD
    sizes = height, width, pitch, _PAD + 2 * height * pitch
    return [Stack(axis, first, min(size, slices - first), *sizes) for first in range(0, slices, size)]


def lay_out(indices: Relabelled, stack: Stack, dtype: np.dtype) -> np.ndarray:
    """The stack of the first map, then that of the second, and so on, in one flat array."""
    maps, depth, height, width = indices.shape
    flat, shape = indices.flat, (maps, stack.slices, stack.height, stack.width)
    if stack.axis == 2:
        part = stack.of(flat[:-OVERHANG].reshape(indices.shape))
        flat = np.empty(part.size + OVERHANG, flat.dtype)
        copy(part, flat[:-OVERHANG].reshape(shape))
        first, strides = 0, (part.size // maps, depth * height, height)
    else:
        slices, rows = (width, height * width) if stack.axis else (height * width, width)
        first, strides = stack.first * slices, (depth * height * width, slices, rows)
    out = np.empty(maps * stack.slices * stack.length, dtype)
    _lay_out(flat, first, shape, strides, out, stack.pitch, stack.length)
    return out


@helper
def position(y: int, x: int, pitch: int) -> int:
    """Where pixel (y, x) is in a slice."""
    return _PAD + (2 * y + (x & 1)) * pitch + (x >> 1)


@brief_kernel
def _lay_out(indices: Any, first: int, shape: Any, strides: Any, out: Any, pitch: int, length: int) -> None:
    """The rows must be contiguous. It writes the padding too."""
    maps, slices, height, width = shape
    padding = splat(out, 0, _PAD)
    for i in range(maps * slices):
        store(out, i * length, padding)
        row, even = first + i // slices * strides[0] + i % slices * strides[1], i * length + _PAD
        for _ in range(height):
            odd = even + pitch
            for x in range(0, width, 2 * _LANES):
                evens, odds = unzip(load(indices, row + x, _LANES), load(indices, row + x + _LANES, _LANES))
                store(out, even + (x >> 1), convert(out, evens))
                store(out, odd + (x >> 1), convert(out, odds))
            store(out, odd - _PAD, padding)
            store(out, odd + (width >> 1), padding)
            store(out, odd + pitch - _PAD, padding)
            row, even = row + strides[2], odd + pitch
