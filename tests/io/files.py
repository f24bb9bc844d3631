"""A small file of every format, and what the tests of reading assert."""

import gzip
import struct
import warnings
import zlib

import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image

from epr_torch._warnings import InputWarning
from epr_torch.io import read_labels

LABELS = np.random.default_rng(0).integers(0, 4, (12, 16), dtype=np.uint8)
STACK = np.stack([LABELS, LABELS + 1, LABELS + 2])
VOLUMES = np.arange(2 * 5 * 6 * 7, dtype=np.uint16).reshape(2, 5, 6, 7)


def assert_reads(path, expected, *, warns=None, **options):
    """The file gives these labels, and no warning about input unless one is expected."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        labels = read_labels(path, **options)
    assert labels.is_contiguous()
    assert labels.numpy().dtype in (np.uint8, np.int16, np.int32, np.int64)
    assert labels.tolist() == np.array(expected, ndmin=1 + options.get("spatial_dims", 2)).tolist()
    mistakes = [str(warning.message) for warning in caught if issubclass(warning.category, InputWarning)]
    assert len(mistakes) == bool(warns), mistakes
    assert all(mistake.startswith(f"{path}: ") and warns in mistake for mistake in mistakes)


def assert_refused(path, match, **options):
    with pytest.raises(ValueError, match=match) as caught:
        read_labels(path, **options)
    assert str(caught.value).startswith(f"{path}: ")


def write_png(path, rows, width, bits, colour_type, height=None, interlaced=False):
    header = struct.pack(">IIBBBBB", width, height or len(rows), bits, colour_type, 0, 0, interlaced)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows)), b"IEND"]
    body = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + body)


def write_tiff(path, planes, **options):
    tifffile.imwrite(path, planes, **{"photometric": "minisblack"} | options)


def write_numpy(path, *arrays, save=np.save, **named):
    with path.open("wb") as file:
        save(file, *arrays, **named)


def write_mat(path, compress=True, **variables):
    with path.open("wb") as file:
        scipy.io.savemat(file, variables, do_compression=compress)


def write_nifti(path, voxels, affine=None, *, compress=False, kind=nibabel.Nifti1Image):
    content = kind(voxels, affine, dtype=voxels.dtype).to_bytes()
    path.write_bytes(gzip.compress(content, 1, mtime=0) if compress else content)


def cell(items):
    cells = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        cells[0, index] = item
    return cells


def _with_pillow(kind, **options):
    return lambda path, x: Image.fromarray(x[0]).save(path, kind, **options)


_OF_ONE_PLANE = {
    "png": _with_pillow("PNG"),
    "bmp": _with_pillow("BMP"),
    "gif": _with_pillow("GIF"),
    "pgm": _with_pillow("PPM"),
    "webp": _with_pillow("WEBP", lossless=True, method=0),
}
WRITERS = _OF_ONE_PLANE | {
    "tiff": write_tiff,
    "tiff-zlib": lambda path, x: write_tiff(path, x, compression="zlib"),
    "tiff-lzw-tiles": lambda path, x: write_tiff(path, x, compression="lzw", tile=(16, 16)),
    "nii": lambda path, x: write_nifti(path, np.moveaxis(x, 0, -1)[:, :, None]),
    "nii-gzip": lambda path, x: write_nifti(path, np.moveaxis(x, 0, -1)[:, :, None], compress=True),
    "npy": write_numpy,
    "npz": lambda path, x: write_numpy(path, x, save=np.savez_compressed),
    "mat": lambda path, x: write_mat(path, compress=False, segs=cell(x)),
    "mat-zlib": lambda path, x: write_mat(path, groundTruth=cell([{"Segmentation": plane} for plane in x])),
}


def write(kind, path, planes=STACK):
    """Write as many of the planes as the format holds, and give those."""
    planes = planes[:1] if kind in _OF_ONE_PLANE else planes
    WRITERS[kind](path, planes)
    return planes
