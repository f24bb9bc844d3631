"""Turn decoded arrays into (K, H, W) or (K, D, H, W) integer labels."""

from collections.abc import Sequence

import numpy as np

from epr_torch._warnings import or_volume
from epr_torch.io._checks import RefusedError

# PyTorch has few operations for unsigned types wider than a byte.
_DTYPES: tuple[type[np.integer], ...] = (np.uint8, np.int16, np.int32, np.int64)


def check_dtype(dtype: np.dtype) -> None:
    if dtype.kind not in "buif":
        raise RefusedError(f"holds values of type {dtype}, not labels. Save a plain array of integers.")


def as_maps(array: np.ndarray, spatial_dims: int = 2) -> np.ndarray:
    """View an array whose file does not name its axes with K in front of its spatial axes."""
    axes = "H, W" if spatial_dims == 2 else "D, H, W"
    if 2 <= array.ndim <= spatial_dims:
        return _with_axes(array, spatial_dims + 1)
    if array.ndim != spatial_dims + 1:
        problem = f"holds an array of shape {array.shape}. Save ({axes}), or (K, {axes}) for K annotators."
        raise RefusedError(or_volume(problem, spatial_dims))
    if array.shape[-1] >= min(array.shape[:-1]):
        return array
    if array.shape[-1] == 1:
        return array[None, ..., 0]
    problem = (
        f"holds an array of shape {array.shape}, which looks channel-last. Save labels as ({axes}) or (K, {axes})."
    )
    raise RefusedError(or_volume(problem, spatial_dims))


def stack(maps: Sequence[np.ndarray], spatial_dims: int = 2) -> np.ndarray:
    """Stack maps, which may differ in dtype, without rounding any label."""
    shapes = sorted({one.shape for one in maps})
    if len(shapes) != 1 or not 2 <= len(shapes[0]) <= spatial_dims:
        problem = f"holds maps of shapes {shapes[:8]}. Save one image's annotations, all of one size."
        raise RefusedError(or_volume(problem, spatial_dims) if set(map(len, shapes)) == {3} else problem)
    if len(maps) == 1:
        return _with_axes(maps[0], spatial_dims + 1)
    return np.stack([_with_axes(as_labels(one, fractions=True), spatial_dims) for one in maps])


def _with_axes(array: np.ndarray, count: int) -> np.ndarray:
    return array[(None,) * (count - array.ndim)]


def as_labels(array: np.ndarray, *, fractions: bool = False) -> np.ndarray:
    """Give the same values, contiguous and writable, in the narrowest dtype that holds them.

    With `fractions`, floats that are not all whole stay floats.
    """
    check_dtype(array.dtype)
    if array.size == 0:
        raise RefusedError("holds an empty array. Save a map of at least one pixel.")
    if array.dtype.kind == "f" and not (np.isfinite(array).all() and (np.trunc(array) == array).all()):
        if np.isnan(array).any():
            raise RefusedError("holds NaN, which is no label. Give unlabelled pixels a whole number.")
        if fractions:
            return _as_type(array, {2: np.float16, 4: np.float32}.get(array.itemsize, np.float64))
        raise RefusedError(
            "holds fractional or infinite values, which are not labels. Save their argmax, or give a threshold "
            "(--threshold or --target-threshold on the command line)."
        )
    low, high = (0, 255) if array.dtype in (np.uint8, np.bool_) else (int(array.min()), int(array.max()))
    for dtype in _DTYPES:
        if np.iinfo(dtype).min <= low and high <= np.iinfo(dtype).max:
            return _as_type(array, dtype)
    raise RefusedError("holds labels outside the range of int64. Number them again from 0.")


def _as_type(array: np.ndarray, dtype: type) -> np.ndarray:
    return array.astype(dtype, order="C", copy=not array.flags.writeable)
