"""Read TIFF files: choose the pages, turn their samples into labels, and arrange them as the metadata says."""

import struct
from typing import Any, BinaryIO

import numpy as np
from tifffile import FILETYPE, PHOTOMETRIC, TiffFile, TiffPage

from epr_torch._inputs.contents import Contents
from epr_torch._warnings import or_volume
from epr_torch.io._arrays import stack
from epr_torch.io._checks import RefusedError, check_parts, check_pixels
from epr_torch.io._formats import Request
from epr_torch.io._pixels import TRANSPARENT, Picture, from_channels, greys, pack, refuse_channels
from epr_torch.io._tiff_samples import LOSSY, decode, stored_pixels
from epr_torch.io._tiff_stacks import as_volumes, describe, stack_axes

# The tags without which the pixels would be read differently.
_NEEDED_TAGS = {254, 256, 257, 258, 259, 262, 266, 270, 273, 277, 278, 279, 284, 317, 322, 323, 324, 325, 338, 339}
_GDAL_NODATA = 42113
_UNSPECIFIED = 0  # An extra sample that is not alpha.
_COLOURS = {PHOTOMETRIC.RGB: 3, PHOTOMETRIC.YCBCR: 3, PHOTOMETRIC.PALETTE: 1}
_COLOURS |= {PHOTOMETRIC.MINISBLACK: 1, PHOTOMETRIC.MINISWHITE: 1}


def read_tiff(file: BinaryIO, request: Request) -> Contents:
    # For these microscopes tifffile would load, or make up, every page before any limit is checked.
    with TiffFile(file, is_lsm=False, is_ndpi=False, is_scanimage=False) as tiff:
        pages = _full_size(_pages(tiff))
        for page in pages:
            _check_layout(page, request)
        check_pixels(sum(page.size // page.shaped[-1] for page in pages), request.max_pixels)
        # Tiles may reach past the image, but not by any amount.
        check_pixels(sum(map(stored_pixels, pages)) // 4, max(request.max_pixels, 2**24))
        axes = stack_axes(tiff, pages)
        samples = (decode(page) for page in pages)
        declared = pages[0].tags.valueof(_GDAL_NODATA) if pages[0].shaped[-1] == 1 else None
        if request.spatial_dims == 3 and all(page.shaped[-1] >= 3 for page in pages) and _one_size(pages):
            # Whether colours are read as greys must not change from slice to slice.
            labels, palette = from_channels(np.concatenate(list(samples)))
            pictures = [Picture(plane, palette) for plane in labels]
        else:
            pictures = [
                _picture(plane, page) for page, planes in zip(pages, samples, strict=True) for plane in planes
            ]
    values, palettes = stack([picture.labels for picture in pictures]), [picture.palette for picture in pictures]
    lossy = any(page.compression in LOSSY for page in pages)
    values, no_data = _with_no_data(values, declared)
    if request.spatial_dims == 2:
        return Contents(values, palettes, lossy, describe(axes), no_data=no_data)
    order = as_volumes(np.arange(len(values)), axes)
    return Contents(as_volumes(values, axes), [palettes[index] for index in order.flat], lossy, no_data=no_data)


def _with_no_data(values: np.ndarray, declared: str | None) -> tuple[np.ndarray, int | None]:
    """The values, and the label of GDAL's no-data pixels. Where their value is no label, they get -1."""
    try:
        number = float(str(declared).replace(",", "."))
    except ValueError:
        return values, None
    if number.is_integer() and abs(number) < 2**63:
        return values, int(number)
    if values.dtype.kind != "f":
        return values, None
    with np.errstate(over="ignore"):  # The tag often holds float32's lowest number, rounded to a few digits.
        missing = np.isclose(values, number, rtol=1e-5, atol=0, equal_nan=True)
    if not missing.any():
        return values, None
    if (values == TRANSPARENT).any():
        raise RefusedError(
            f"holds both -1 and the no-data value {number:g}. Give no-data a whole number of its own."
        )
    return np.where(missing, TRANSPARENT, values), TRANSPARENT


def _pages(tiff: TiffFile) -> list[TiffPage]:
    """Every page. tifffile only logs a broken chain of them, or a tag that it cannot read, and goes on."""
    pages: list[Any] = []
    following = None
    for page in tiff.pages:
        pages.append(page)
        check_parts(len(pages))
        following = _check_directory(pages[-1])
    if following != 0:
        raise EOFError("its list of pages breaks off")
    if pages[0].subfiletype & FILETYPE.REDUCEDIMAGE and pages[0].subifds:  # A thumbnail in front of the image.
        check_parts(len(pages[0].subifds))
        pages += pages[0].pages
    return pages


def _check_directory(page: TiffPage) -> int:
    """Refuse a page that has lost a tag, and give the offset of the next."""
    file, layout = page.parent.filehandle, page.parent.tiff
    file.seek(page.offset)
    [count] = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    for (code,) in struct.iter_unpack(
        f"{layout.byteorder}H{layout.tagsize - 2}x", file.read(count * layout.tagsize)
    ):
        if code in _NEEDED_TAGS and code not in page.tags:
            raise EOFError(f"tag {code} cannot be read")
    return struct.unpack(layout.offsetformat, file.read(layout.offsetsize))[0]


def _full_size(pages: list[TiffPage]) -> list[TiffPage]:
    """Leave out masks, overviews and thumbnails."""
    images = [p for p in pages if not p.subfiletype & FILETYPE.MASK and p.photometric != PHOTOMETRIC.MASK] or pages
    largest = max(page.imagelength * page.imagewidth for page in images)
    return [
        p for p in images if not p.subfiletype & FILETYPE.REDUCEDIMAGE or p.imagelength * p.imagewidth == largest
    ]


def _one_size(pages: list[TiffPage]) -> bool:
    return len({page.shaped for page in pages}) == 1


def _check_layout(page: TiffPage, request: Request) -> None:
    separate, depth, _, _, channels = page.shaped
    if min(page.shaped) < 1 or page.dtype is None:
        raise ValueError(f"a page of shape {page.shape}, with {page.bitspersample}-bit samples")
    check_parts(separate * depth)
    # tifffile, and so scikit-image, stores an array of three or four planes as colours, whatever it holds.
    is_array = page.parent.is_shaped and (request.spatial_dims == 3 or page.dtype.itemsize > 2)
    if (separate > 1 and not is_array) or (depth > 1 and request.spatial_dims == 2):
        problem = (
            "has several images in one page, which may be colours, annotators or depth. Save colours as a PNG, "
            "and others one to a page (with tifffile, photometric='minisblack')."
        )
        raise RefusedError(or_volume(problem, request.spatial_dims))
    if channels == 1:
        return
    if page.bitspersample != 8 or page.dtype != np.uint8 or page.photometric not in _COLOURS:
        name = getattr(page.photometric, "name", "unknown").lower()
        raise refuse_channels(f"{channels} x {page.bitspersample}-bit {name}")
    extra = channels - _COLOURS[PHOTOMETRIC(page.photometric)]
    if extra not in (0, 1) or (extra and _UNSPECIFIED in page.extrasamples):
        raise RefusedError(
            f"has {channels} channels, which are not colours and alpha. Save colours as a PNG, and annotators "
            "one to a page."
        )


def _picture(pixels: np.ndarray, page: TiffPage) -> Picture:
    """The labels of (H, W, channels) samples."""
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None:
        palette = pack((page.colormap >> 8).astype(np.uint8))
    else:
        palette = greys(2**page.bitspersample - 1)[:: -1 if page.photometric == PHOTOMETRIC.MINISWHITE else 1]
    return Picture(pixels[..., 0], palette) if pixels.shape[-1] == 1 else from_channels(pixels, palette)
