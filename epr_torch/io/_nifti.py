"""Read NIfTI-1 and NIfTI-2 files, plain or in gzip, in nibabel's array order."""

import gzip
import math
from typing import Any, BinaryIO

import numpy as np

from epr_torch._inputs.contents import Contents
from epr_torch._warnings import or_volume
from epr_torch.io._arrays import check_dtype
from epr_torch.io._checks import RefusedError, check_pixels
from epr_torch.io._formats import Request

_TRAILING_BYTES = 2**20


def read_nifti(file: BinaryIO, request: Request) -> Contents:
    stream: Any = gzip.GzipFile(fileobj=file) if file.read(2) == b"\x1f\x8b" else file
    file.seek(0)
    start = stream.read(540)
    if start[344:348] != b"n+1\0" and start[4:8] != b"n+2\0":
        raise RefusedError("is not a whole .nii or .nii.gz file. Unpack it, or save header and voxels in one.")
    try:
        import nibabel
    except ImportError:
        raise RefusedError("is a NIfTI file, which needs nibabel: pip install nibabel") from None

    # The bare header, since its extensions may be of any size. Its checks would log what they mend.
    kind = nibabel.Nifti1Header if start[344:348] == b"n+1\0" else nibabel.Nifti2Header
    header = kind(start[: kind.sizeof_hdr], check=False)
    shape = tuple(map(int, header.get_data_shape()))
    check_dtype(header.get_data_dtype())
    if min(shape) < 0 or header.get_data_offset() < kind.sizeof_hdr:
        raise ValueError("a header that does not describe its voxels")
    check_pixels(math.prod(shape), request.max_pixels)
    proxy = nibabel.arrayproxy.ArrayProxy(stream, header, mmap=False)
    voxels = np.asarray(proxy)
    if (proxy.slope, proxy.inter) != (1, 0):
        voxels = _whole_again(voxels, proxy.slope)
    stream.read(_TRAILING_BYTES)  # gzip compares its checksum at the end.

    if header["pixdim"][0] not in (-1, 1):  # The standard reads these as 1.
        header["pixdim"][0] = 1
    affine, orientation = header.get_best_affine(), ""
    if header["sform_code"] or header["qform_code"]:
        orientation = "".join(code or "?" for code in nibabel.aff2axcodes(affine))
    return Contents(_as_maps(voxels, request.spatial_dims), orientation=orientation, affine=affine)


def _whole_again(scaled: np.ndarray, slope: float) -> np.ndarray:
    """Labels that a writer spread over an integer type's range come back within half a step of whole numbers."""
    whole = scaled.round()
    return whole if np.abs(scaled - whole).max(initial=0) <= min(0.501 * abs(slope), 0.1) else scaled


def _as_maps(voxels: np.ndarray, spatial_dims: int) -> np.ndarray:
    """The first three axes are space, and the one after them is K."""
    if voxels.ndim < 2 or sum(size > 1 for size in voxels.shape[3:]) > 1:
        raise RefusedError(f"holds an array of shape {voxels.shape}. Save a volume, with annotators on axis 4.")
    if voxels.ndim == 2:
        return voxels[None] if spatial_dims == 2 else voxels[None, None]
    maps = np.moveaxis(voxels.reshape(*voxels.shape[:3], math.prod(voxels.shape[3:])), -1, 0)
    if spatial_dims == 3:
        return maps
    for axis in (3, 1, 2):
        if maps.shape[axis] == 1:
            return maps.squeeze(axis)
    raise RefusedError(or_volume(f"is a NIfTI volume of shape {voxels.shape}."))
