"""A volume's slices, laid out for vector comparisons. An image is a volume of one slice.

A slice is stored as 2 H half rows: the even columns of row 0, its odd columns, the even columns of row 1, and
so on. AWPS's anchors are then contiguous, and so are their partners at any offset. Padding with index 0 around
each half row lets a vector hang over either end.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from epr_torch._backends.numba.relabel import OVERHANG, Relabelled
from epr_torch._backends.numba.runtime import brief_kernel, helper, kernel
from epr_torch._backends.numba.simd import VECTOR_BYTES, convert, load, splat, store, unzip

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
    strides = height * width, width, 1
    slices, rows, columns = (strides[side] for side in _ORDERS[stack.axis])
    out = np.empty(maps * stack.slices * stack.length, dtype)
    shape, steps = (maps, stack.slices, stack.height, stack.width), (depth * height * width, slices, rows, columns)
    if columns == 1:
        _lay_out_rows(indices.flat, stack.first * slices, shape, steps, out, stack.pitch, stack.length)
    else:
        out.fill(0)
        _lay_out_columns(indices.flat, stack.first * slices, shape, steps, out, stack.pitch, stack.length)
    return out


@helper
def position(y: int, x: int, pitch: int) -> int:
    """Where pixel (y, x) is in a slice."""
    return _PAD + (2 * y + (x & 1)) * pitch + (x >> 1)


@brief_kernel
def _lay_out_rows(indices: Any, first: int, shape: Any, strides: Any, out: Any, pitch: int, length: int) -> None:
    """For slices whose rows are contiguous. It writes the padding too."""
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


@kernel
def _lay_out_columns(
    indices: Any, first: int, shape: Any, strides: Any, out: Any, pitch: int, length: int
) -> None:
    """For the slices across a volume's last axis."""
    maps, slices, height, width = shape
    for k in range(maps):
        for y in range(height):
            for s in range(slices):
                row, origin = first + k * strides[0] + s * strides[1] + y * strides[2], (k * slices + s) * length
                for x in range(width):
                    out[np.uint64(origin + position(y, x, pitch))] = indices[np.uint64(row + x * strides[3])]
