"""Decode the samples of one TIFF page, as they are stored.

tifffile does it, with imagecodecs. A few old encodings go to Pillow's libtiff: tifffile lacks them, or has them
only in releases that need Python 3.11.
"""

import io
import math
import struct

import numpy as np
from PIL import Image
from PIL.TiffImagePlugin import TiffImageFile
from tifffile import COMPRESSION, PHOTOMETRIC, PREDICTOR, TIFF, TiffFile, TiffPage

from epr_torch.io._checks import MissingRowsError, RefusedError

LOSSY = {COMPRESSION.OJPEG, COMPRESSION.JPEG, COMPRESSION.WEBP}
_WITH_IMAGECODECS = {COMPRESSION.LZW, COMPRESSION.ZSTD, COMPRESSION.JPEG, COMPRESSION.WEBP}
_FOR_TIFFFILE = {COMPRESSION.NONE, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.PACKBITS}
_FOR_TIFFFILE |= {COMPRESSION.LZMA, *_WITH_IMAGECODECS}
_FOR_PILLOW = {COMPRESSION.CCITTRLE, COMPRESSION.CCITT_T4, COMPRESSION.CCITT_T6, COMPRESSION.CCIRLEW}
_FOR_PILLOW |= {COMPRESSION.OJPEG, COMPRESSION.THUNDERSCAN}
_HEADER_BYTES = 8
_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))  # For files whose bits come lowest first.
_JPEG_FRAMES = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}  # The markers that state a size.
_JPEG_BLOCK = 32  # A JPEG strip may be padded to whole blocks.


def stored_pixels(page: TiffPage) -> int:
    """The pixels that decoding produces, with the padding of tiles."""
    return math.prod(page.chunks) * math.prod(page.chunked) // page.shaped[-1]


def decode(page: TiffPage) -> np.ndarray:
    """The (planes, H, W, channels) samples. Tiles that the file leaves out hold its no-data value, or 0."""
    if page.compression not in _FOR_TIFFFILE | _FOR_PILLOW:
        name = getattr(page.compression, "name", page.compression)
        raise RefusedError(f"has the compression {name}, which is not read. Save it with zlib or LZW.")
    shape = (page.shaped[0] * page.shaped[1], *page.shaped[2:])
    segments = _segments(page)
    if not segments:
        return np.full(shape, page.nodata, page.dtype)
    if page.compression == COMPRESSION.JPEG:
        _check_jpeg_sizes(page, segments)
    elif page.compression in _FOR_PILLOW or (page.photometric == PHOTOMETRIC.YCBCR and page.shaped[-1] == 3):
        if len(segments) < math.prod(page.chunked):
            raise RefusedError("leaves out tiles, in an encoding that needs them all. Save it with zlib or LZW.")
        return _with_pillow(page).reshape(shape)
    if page.compression in (COMPRESSION.NONE, COMPRESSION.PACKBITS) and not page.software.startswith("tifffile"):
        page.predictor = PREDICTOR.NONE  # With these, libtiff writes the tag but does not apply it.
    plain_samples = page.bitspersample in (1, 8, 16, 32, 64) and page.predictor <= PREDICTOR.HORIZONTAL
    if page.compression in _WITH_IMAGECODECS or not plain_samples:
        import imagecodecs  # noqa: F401 (without it, tifffile's error would pass for a corrupt file)
    if page.compression not in {COMPRESSION.NONE, *LOSSY}:
        _check_decompressed_sizes(page)
    return page.asarray(squeeze=False, maxworkers=1).reshape(shape)


def _segments(page: TiffPage) -> list[tuple[int, int]]:
    """The offset and length of each strip or tile that is stored. tifffile would make up those that are lost."""
    count = math.prod(page.chunked)
    if len(page.dataoffsets) < count:
        raise MissingRowsError
    least = [1] * count
    if page.compression == COMPRESSION.NONE and not page.is_tiled:
        least = _least_bytes(page)
        if "StripByteCounts" not in page.tags or not any(page.databytecounts):  # Some writers leave them out.
            page.databytecounts = tuple(least)
    if len(page.databytecounts) < count:
        raise MissingRowsError
    segments = []
    for offset, length, needed in zip(page.dataoffsets, page.databytecounts, least, strict=False):
        if page.is_tiled and not (offset and length):
            continue
        end = offset + (needed if page.compression == COMPRESSION.NONE else length)
        if offset < _HEADER_BYTES or length < needed or end > page.parent.filehandle.size:
            raise MissingRowsError
        segments.append((offset, length))
    return segments


def _least_bytes(page: TiffPage) -> list[int]:
    """For each strip or tile, the bytes of its part of the image."""
    height, width = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    plane = [
        min(height, page.imagelength - y)
        * ((min(width, page.imagewidth - x) * page.shaped[-1] * page.bitspersample + 7) // 8)
        for y in range(0, page.imagelength, height)
        for x in range(0, page.imagewidth, width)
    ]
    return plane * (math.prod(page.chunked) // len(plane))


def _check_decompressed_sizes(page: TiffPage) -> None:
    """Newer tifffile pads a segment that ends early, and only logs that."""
    file, decompress = page.parent.filehandle, TIFF.DECOMPRESSORS[page.compression]
    room = math.prod(page.chunks) * np.dtype(page.dtype).itemsize
    for offset, length, needed in zip(page.dataoffsets, page.databytecounts, _least_bytes(page), strict=False):
        if offset and length:
            file.seek(offset)
            data = file.read(length)
            if len(decompress(data if page.fillorder == 1 else data.translate(_REVERSED), out=room)) < needed:
                raise MissingRowsError


def _check_jpeg_sizes(page: TiffPage, segments: list[tuple[int, int]]) -> None:
    """Each segment has a header of its own, by which the decoder would go beyond the size limit."""
    height, width = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    file = page.parent.filehandle
    for offset, length in segments:
        file.seek(offset)
        data, at = file.read(length), 2
        while data[at + 1] not in _JPEG_FRAMES:
            at += 1 if data[at + 1] == 0xFF else 2 + int.from_bytes(data[at + 2 : at + 4], "big")
        rows, columns = struct.unpack_from(">5xHH", data, at)
        if columns > width + _JPEG_BLOCK or rows > height + _JPEG_BLOCK:
            raise ValueError("a JPEG segment is larger than its page says")


def _with_pillow(page: TiffPage) -> np.ndarray:
    """Decode a copy of the file that starts at this page, and gives Pillow no reason to turn or invert it."""
    file, layout = page.parent.filehandle, page.parent.tiff
    file.seek(0)
    copy = io.BytesIO(file.read())
    struct.pack_into(layout.offsetformat, copy.getbuffer(), layout.offsetsize, page.offset)
    with TiffFile(copy, is_lsm=False, is_ndpi=False, is_scanimage=False) as tiff:
        tags = tiff.pages.first.tags
        if "Orientation" in tags:
            tags["Orientation"].overwrite(1)
        if page.shaped[-1] == 1 and "PhotometricInterpretation" in tags:
            tags["PhotometricInterpretation"].overwrite(PHOTOMETRIC.MINISBLACK)
    copy.seek(0)
    image = TiffImageFile(copy)
    if image.size != (page.imagewidth, page.imagelength):
        raise ValueError("a page with two sizes")
    image.im = Image.new(image.mode, image.size).im  # Where Pillow allocates, it applies its own pixel limit.
    image.load()
    samples = np.asarray(image)
    if page.bitspersample == 1 and "PhotometricInterpretation" not in page.tags:
        return ~samples
    return samples // 17 if page.bitspersample == 4 else samples  # Pillow stretches four bits to eight.
