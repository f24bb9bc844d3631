"""Buffers and views for the kernels."""

import ctypes
import mmap
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from numpy.lib.stride_tricks import as_strided
from torch import Tensor

from epr_torch._backends.numba.simd import CACHE_LINE

# Two huge pages, which is also where NumPy starts to ask for them.
_LARGE = 1 << 22


def large_empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An ordinary CPU tensor. A large one asks Linux for huge pages, which are much quicker to touch first."""
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if tensor.nbytes >= _LARGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start, size = ctypes.c_void_p(tensor.data_ptr() + skipped), ctypes.c_size_t(tensor.nbytes - skipped)
        with suppress(OSError, AttributeError):  # it is only advice
            ctypes.CDLL(None).madvise(start, size, mmap.MADV_HUGEPAGE)
    return tensor


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start at a cache line."""
    zeros = np.zeros(size + CACHE_LINE // dtype.itemsize, dtype)
    start = -zeros.ctypes.data % CACHE_LINE // dtype.itemsize
    return zeros[start : start + size]


def flat_view(array: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """The memory from an array's first item to its last, gaps included, and its strides in items."""
    strides = tuple(stride // array.itemsize for stride in array.strides)
    size = 1 + sum((side - 1) * stride for side, stride in zip(array.shape, strides, strict=True))
    return as_strided(array, (size,), (array.itemsize,)), strides
