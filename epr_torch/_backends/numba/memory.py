"""Buffers for the loss, much of whose time would go to the first touch of their pages."""

import ctypes
import mmap
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from epr_torch._backends.numba.simd import VECTOR_BYTES

# glibc always maps a block of this size afresh, and gives it back to the system when it is freed.
_LARGE = 1 << 25


def large_empty(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """An ordinary CPU tensor. For a large one Linux is asked for huge pages, as NumPy does for its arrays."""
    tensor = torch.empty(shape, dtype=dtype, device="cpu")
    if tensor.nbytes >= _LARGE and hasattr(mmap, "MADV_HUGEPAGE"):
        skipped = -tensor.data_ptr() % mmap.PAGESIZE
        start, size = ctypes.c_void_p(tensor.data_ptr() + skipped), ctypes.c_size_t(tensor.nbytes - skipped)
        with suppress(OSError, AttributeError):  # it is only advice
            ctypes.CDLL(None).madvise(start, size, mmap.MADV_HUGEPAGE)
    return tensor


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start at a multiple of a vector's size."""
    zeros = np.zeros(size + VECTOR_BYTES // dtype.itemsize, dtype)
    start = -zeros.ctypes.data % VECTOR_BYTES // dtype.itemsize
    return zeros[start : start + size]
