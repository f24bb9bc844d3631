"""Arrays of any strides, brought into the order that a kernel reads.

Fortran order, channels-last and the slices across a volume's last axis are one problem: a transposition. NumPy and
PyTorch do that item by item, which can take longer than all the rest.
"""

from typing import Any

import numpy as np

from epr_torch._backends.numba.memory import flat_view
from epr_torch._backends.numba.runtime import kernel
from epr_torch._backends.numba.simd import ROW_BYTES, VECTOR_BYTES, columns, lanes_of, store

# Those of a batch of annotations: (B, K, D, H, W).
_AXES = 5


def contiguous(array: np.ndarray) -> np.ndarray:
    """The array in C order, copied if need be."""
    return array if array.flags.c_contiguous else copy(array, np.empty(array.shape, array.dtype))


def copy(source: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copy an array of up to five axes to another of its shape and dtype, and return that."""
    read, written = _dense_axis(source, ROW_BYTES), _dense_axis(out, VECTOR_BYTES)
    if read is not None and written is not None and read != written:
        order = *(axis for axis in range(out.ndim) if axis not in (read, written)), written, read
        sides = [side.transpose(order)[(None,) * (_AXES - out.ndim)] for side in (source, out)]
        _transpose(*flat_view(sides[0]), *flat_view(sides[1]), sides[0].shape)
    else:
        out[...] = source
    return out


def _dense_axis(array: np.ndarray, least: int) -> int | None:
    """An axis along which at least so many bytes lie side by side."""
    for axis, stride in enumerate(array.strides):
        if stride == array.itemsize and array.shape[axis] * stride >= least:
            return axis
    return None


@kernel
def _transpose(source: Any, strides: Any, out: Any, steps: Any, shape: Any) -> None:
    """`source` is dense along the last axis, and `out` along the one before. Tiles at an edge move back inside."""
    height, width = shape[3], shape[4]
    lanes = lanes_of(out)
    for i in range(shape[0] * shape[1] * shape[2]):
        a, b, c = i // (shape[1] * shape[2]), i // shape[2] % shape[1], i % shape[2]
        at, to = a * strides[0] + b * strides[1] + c * strides[2], a * steps[0] + b * steps[1] + c * steps[2]
        for top in range(0, height, lanes):
            y = min(top, height - lanes)
            for left in range(0, width, ROW_BYTES // out.itemsize):
                x = min(left, width - ROW_BYTES // out.itemsize)
                for column in columns(source, at + y * strides[3] + x, strides[3]):
                    store(out, to + x * steps[4] + y, column)
                    x += 1
