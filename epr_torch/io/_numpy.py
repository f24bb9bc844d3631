"""Read .npy and .npz files, never unpickling."""

import io
import math
import zipfile
from typing import IO

import numpy as np
from numpy.lib import format as npy

from epr_torch._inputs.contents import Contents
from epr_torch.io._arrays import as_maps, check_dtype
from epr_torch.io._checks import RefusedError, check_pixels, choose_key, refuse_pickle
from epr_torch.io._formats import Request

_HEADER_BYTES = 2**14  # NumPy refuses a longer header, but only after reading it.


def load_npy(file: IO[bytes], max_pixels: int) -> np.ndarray:
    start = io.BytesIO(file.read(_HEADER_BYTES))
    read_header = npy.read_array_header_1_0 if npy.read_magic(start) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(start)
    if dtype.hasobject:
        refuse_pickle()
    check_dtype(dtype)  # Before reading: a string or a record may be of any size.
    if min(shape, default=0) < 0:
        raise ValueError(f"negative shape {shape}")
    check_pixels(math.prod(shape), max_pixels)
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def read_npy(file: IO[bytes], request: Request) -> Contents:
    array = load_npy(file, request.max_pixels)
    if file.read(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX:
        raise RefusedError("holds several arrays in a row. Save one, stacking annotators as (K, H, W).")
    if request.objects and array.ndim == request.spatial_dims + 2 and array.shape[1] == 1:
        array = array[:, 0]
    if request.objects and array.ndim == request.spatial_dims + 1 and not len(array):
        check_pixels(math.prod(array.shape[1:]), request.max_pixels)
        array = np.zeros(array.shape[1:], np.uint8)
    return Contents(as_maps(array, request.spatial_dims))


def read_npz(file: IO[bytes], request: Request) -> Contents:
    with zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        if any(name.endswith(".pkl") for name in names):
            refuse_pickle()
        # Two arrays of one shape are as likely an image and its mask as two annotators.
        key = choose_key([name.removesuffix(".npy") for name in names if name.endswith(".npy")], request.key)
        with archive.open(f"{key}.npy") as member:
            return read_npy(member, request)
