"""Read the photograph or scan that label maps belong to, as it is meant to be seen."""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageOps
from tifffile import PHOTOMETRIC, TiffFile

from epr_torch._inputs.photographs import as_photograph
from epr_torch.io._checks import RefusedError, check_pixels, reading
from epr_torch.io._formats import Request
from epr_torch.io._numpy import load_npy
from epr_torch.io._read import read_file, recognise


def read_photograph(path: str | Path, size: Sequence[int], max_pixels: int) -> np.ndarray:
    """(*size, 1) greys or (*size, 3) colours in the file's own range, for labels of this (H, W) or (D, H, W)."""
    with reading(path) as file:
        decode = _DECODERS.get(recognise(file).name)
        pixels = decode(file, size, max_pixels) if decode else None
    if pixels is None:
        pixels = read_file(path, Request(max_pixels, spatial_dims=len(size)), fractions=True).values
    return as_photograph(f"{path}: the image", pixels, size).numpy()


def _with_pillow(file: BinaryIO, size: Sequence[int], max_pixels: int) -> np.ndarray:
    try:
        image: Image.Image = Image.open(file)
    except Image.DecompressionBombError:
        raise RefusedError("is too large for Pillow to open. Save it as a TIFF.") from None
    check_pixels(image.width * image.height, max_pixels)
    # Some tools label a camera's picture as it is stored, and some turn it upright first.
    if (image.height > image.width) != (size[-2] > size[-1]):
        image = ImageOps.exif_transpose(image) or image
    return np.asarray(image if image.mode[0] in "IF" else image.convert("RGB"))


def _with_tifffile(file: BinaryIO, size: Sequence[int], max_pixels: int) -> np.ndarray:
    with TiffFile(file) as tiff:
        series = tiff.series[0]
        page = series.keyframe
        check_pixels(series.size // page.samplesperpixel, max_pixels)
        if page.photometric in (PHOTOMETRIC.PALETTE, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.SEPARATED):
            return _with_pillow(file, size, max_pixels)
        pixels = series.asarray()
        return pixels[..., : -len(page.extrasamples)] if page.extrasamples and series.axes[-1] == "S" else pixels


def _with_numpy(file: BinaryIO, size: Sequence[int], max_pixels: int) -> np.ndarray:
    return load_npy(file, 3 * max_pixels)


# The readers of labels would turn these formats' colours into ids, or refuse them.
_DECODERS = dict.fromkeys(("PNG", "BMP", "JPEG", "GIF", "PGM, PPM", "WebP"), _with_pillow)
_DECODERS |= {"TIFF": _with_tifffile, ".npy": _with_numpy}
