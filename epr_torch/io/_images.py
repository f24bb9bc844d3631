"""Read the values that image files store, where Pillow would give the values to display.

Pillow's format classes are used directly, because `Image.open` applies a process-wide pixel limit
that cannot be lifted for one call.
"""

import io
import re
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile
from PIL.GifImagePlugin import GifImageFile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile
from PIL.PpmImagePlugin import PpmImageFile

from epr_torch._inputs.contents import Contents
from epr_torch.io._arrays import as_maps
from epr_torch.io._checks import MissingRowsError, RefusedError, check_pixels
from epr_torch.io._formats import Request
from epr_torch.io._pixels import Picture, from_channels, greys, pack, refuse_channels

_PNG_CHANNELS = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # By colour type.
# The first column and row of each pass of an interlaced PNG, and its steps.
_ADAM7 = ((0, 0, 8, 8), (4, 0, 8, 8), (0, 4, 4, 8), (2, 0, 4, 4), (0, 2, 2, 4), (1, 0, 2, 2), (0, 1, 1, 2))
_NETPBM_HEADER = re.compile(rb"P[2356](?:(?:\s|#[^\r\n]*[\r\n])+(\d+)){3}\s")
_WEBP_SIZE = 2**14 - 1
_CHUNK_BYTES = 2**16


def read_png(file: BinaryIO, request: Request) -> Contents:
    width, height, bits, colour_type, interlaced = struct.unpack(">16xIIBB2xB", file.read(29))
    check_pixels(width * height, request.max_pixels)
    file.seek(0)
    PngImageFile(file).verify()  # Decoding alone skips the checksums of the pixel data.
    file.seek(0)
    image = PngImageFile(file)
    check_pixels(image.width * image.height, request.max_pixels)  # A second header would replace the first.
    if image.n_frames > 1:
        raise _refuse_animation("PNG")
    picture = _decode(image, bits)
    # Pillow leaves the rows blank that the data does not reach. Counting costs a second inflation.
    if interlaced or (picture.labels[-1] <= 0).all():
        passes = _ADAM7 if interlaced else [(0, 0, 1, 1)]
        sizes = [(len(range(x, width, dx)), len(range(y, height, dy))) for x, y, dx, dy in passes]
        depth = bits * _PNG_CHANNELS[colour_type]
        _check_png_length(file, sum(rows * (1 + (columns * depth + 7) // 8) for columns, rows in sizes if columns))
    return _contents(picture, request)


def _check_png_length(file: BinaryIO, missing: int) -> None:
    stream = zlib.decompressobj()
    for data in _png_data(file):
        while missing > 0 and (inflated := stream.decompress(data, _CHUNK_BYTES)):
            missing, data = missing - len(inflated), stream.unconsumed_tail
    if missing > 0:
        raise MissingRowsError


def _png_data(file: BinaryIO) -> Iterator[bytes]:
    position, kind = 8, b""
    while kind != b"IEND":
        file.seek(position)
        size, kind = struct.unpack(">I4s", file.read(8))
        position += 12 + size
        if kind == b"IDAT":
            yield from (file.read(min(_CHUNK_BYTES, left)) for left in range(size, 0, -_CHUNK_BYTES))


def read_bmp(file: BinaryIO, request: Request) -> Contents:
    image = BmpImageFile(file)
    check_pixels(image.width * image.height, request.max_pixels)
    file.seek(0)
    content = bytearray(file.read())
    if image.mode not in ("1", "L"):
        return _contents(_decode(BmpImageFile(_StrictReader(content))), request)
    # Pillow drops a grey palette and then misjudges the bit depth, so it is shown one with a blue entry.
    content[14 + int.from_bytes(content[14:18], "little")] = 255
    labels = _decode(BmpImageFile(_StrictReader(content))).labels
    return _contents(Picture(labels, greys(1 if image.mode == "1" else 255)), request)


def read_jpeg(file: BinaryIO, request: Request) -> Contents:
    image = JpegImageFile(file)
    check_pixels(image.width * image.height, request.max_pixels)
    file.seek(0)
    picture = _decode(JpegImageFile(_StrictReader(file.read())))
    note = " Only the first of its pictures is read." if "mp" in image.info else ""
    return _contents(picture, request)._replace(lossy=True, note=note)


def read_gif(file: BinaryIO, request: Request) -> Contents:
    width, height = struct.unpack("<6xHH", file.read(10))
    check_pixels(width * height, request.max_pixels)
    file.seek(0)
    image = GifImageFile(_StrictReader(file.read()))
    check_pixels(image.width * image.height, request.max_pixels)  # A frame may be larger than its screen.
    if image.is_animated:
        raise _refuse_animation("GIF")
    if image.tile[0][1] != (0, 0, *image.size) and "transparency" not in image.info:
        raise MissingRowsError
    labels, palette = _decode(image)
    if palette is not None and labels.ndim == 2:
        # GIF has no grey mode: writers turn greys into a palette, and number its entries anew in every file.
        used = palette[np.flatnonzero(np.bincount(labels.ravel())[: len(palette)])]
        if np.isin(used, greys(255)).all() and len(np.unique(used)) == len(np.unique(labels)):
            labels, palette = palette.astype(np.uint8)[labels], greys(255)
    return _contents(Picture(labels, palette), request)


def read_netpbm(file: BinaryIO, request: Request) -> Contents:
    image = PpmImageFile(file)
    check_pixels(image.width * image.height, request.max_pixels)
    file.seek(0)
    content, bits, maximum = file.read(), 8, 1
    if image.mode != "1":
        if not (header := _NETPBM_HEADER.match(content)):
            raise ValueError("no header of a PGM or PPM file")
        # Pillow stretches the values from the file's maximum to the type's, unless they are the same.
        maximum = int(header[1])
        bits = 8 if maximum < 256 else 16
        end = header.end() + image.width * image.height * len(image.getbands()) * bits // 8
        if content[1:2] in b"56" and content[end:].lstrip().startswith(content[:2]):
            raise RefusedError("holds several images in a row. Save each in a file of its own.")
        content = content[: header.start(1)] + b"%d" % (2**bits - 1) + content[header.end(1) :]
    plain = content[1:2] in b"123"  # Its decoder reads on to the end, and counts the values itself.
    picture = _decode(PpmImageFile(io.BytesIO(content) if plain else _StrictReader(content)), bits)
    if image.mode in ("L", "I"):
        picture = picture._replace(palette=greys(maximum))
    return _contents(picture, request)


def read_webp(file: BinaryIO, request: Request) -> Contents:
    """With imagecodecs, since Pillow holds even a WebP's header to its own pixel limit."""
    import imagecodecs

    content, position, kind = file.read(), 12, b""
    while kind not in (b"VP8 ", b"VP8L"):
        kind, size, start = struct.unpack_from("<4sI10s", content, position)
        position += 8 + size + size % 2
        if kind == b"ANIM":
            raise _refuse_animation("WebP")
    if kind == b"VP8L":
        sizes = int.from_bytes(start[1:5], "little")
        width, height = (sizes & _WEBP_SIZE) + 1, (sizes >> 14 & _WEBP_SIZE) + 1
    else:
        width, height = (size & _WEBP_SIZE for size in struct.unpack("<6xHH", start))
    check_pixels(width * height, request.max_pixels)
    picture = from_channels(imagecodecs.webp_decode(content))
    return _contents(picture, request)._replace(lossy=kind == b"VP8 ")


class _StrictReader(io.BytesIO):
    """Fail at the end of the file, which Pillow pads if anyone has set `LOAD_TRUNCATED_IMAGES`."""

    def read(self, size: int | None = -1, /) -> bytes:
        data = super().read(size)
        if size and not data:
            raise OSError("the data ends early")
        return data


def _decode(image: Image.Image, bits: int = 8) -> Picture:
    """Decode an image, stored with `bits` per channel, to one label a pixel."""
    bands = len(image.getbands())
    if bands > 1 and (bits > 8 or image.mode not in ("LA", "RGB", "RGBA")):
        raise refuse_channels(f"{bits}-bit {image.mode}")
    image.load()  # NumPy would hide some of its errors.
    pixels = np.asarray(image)
    if bands > 1:
        return from_channels(pixels)
    if image.mode == "P":
        return Picture(pixels, pack(np.array(image.getpalette() or [], np.uint8).reshape(-1, 3).T))
    if image.mode == "L" and bits < 8:
        pixels = pixels // (255 // (2**bits - 1))  # Pillow stretches these to 0-255.
    return Picture(pixels, greys(1 if image.mode == "1" else 2**bits - 1))


def _contents(picture: Picture, request: Request) -> Contents:
    return Contents(as_maps(picture.labels, request.spatial_dims), [picture.palette])


def _refuse_animation(format: str) -> RefusedError:
    return RefusedError(f"is an animated {format}. Save annotators or slices as the pages of a TIFF.")
