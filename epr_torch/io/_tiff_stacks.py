"""What a TIFF's planes are, by the metadata of ImageJ, OME or tifffile.

tifffile's own `series` would open the other files that OME names, and fill missing planes with zeros.
"""

import json
import math
from contextlib import suppress
from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile, TiffPage

from epr_torch.io._checks import RefusedError

# Each axis in front of the rows as its letter and its length, slowest first.
Axes = list[tuple[str, int]]
_NAMES = {"Z": "slices of depth", "T": "time points", "C": "channels"}


def stack_axes(tiff: TiffFile, pages: list[TiffPage]) -> Axes:
    """The axes longer than 1. Empty if no metadata names any."""
    first = pages[0]
    imagej = tiff.imagej_metadata or {}
    # Both can store a whole stack behind the header of its first page.
    if imagej.get("images", 1) > len(pages) or '"truncated": true' in first.description:
        raise RefusedError("is an ImageJ or tifffile stack that does not list all its pages. Save it as .npy.")
    axes: Axes = []
    with suppress(ElementTree.ParseError, LookupError, TypeError, ValueError):  # The pixels may still be whole.
        if tiff.is_ome:
            axes = _ome_axes(first)
        elif imagej:
            sizes = {"T": imagej.get("frames", 1), "Z": imagej.get("slices", 1), "C": imagej.get("channels", 1)}
            axes = [(letter, int(sizes[letter])) for letter in str(imagej.get("order", "czt")).upper()[::-1]]
        elif first.is_shaped:
            axes = _shaped_axes(first, sum(page.shaped[0] * page.shaped[1] for page in pages))
    return [(letter, size) for letter, size in axes if size > 1]


def _ome_axes(page: TiffPage) -> Axes:
    images = ElementTree.fromstring(page.description).findall(".//{*}Pixels")
    pixels = images[0]
    sizes = {letter: int(pixels.attrib[f"Size{letter}"]) for letter in _NAMES}
    sizes["C"] = max(1, sizes["C"] // page.shaped[-1])  # OME counts red, green and blue as channels.
    axes = [(letter, sizes[letter]) for letter in pixels.attrib["DimensionOrder"][:1:-1]]
    for plane in pixels.findall("{*}TiffData"):
        position = 0
        for letter, size in axes:
            position = position * size + int(plane.get(f"First{letter}", 0))
        if position != int(plane.get("IFD", 0)):  # In another order, or in another file.
            return [*axes, ("?", 2)]
    return [("Q", len(images)), *axes]


def _shaped_axes(page: TiffPage, planes: int) -> Axes:
    metadata = json.loads(page.description)
    shape = [int(size) for size in metadata["shape"]]
    while len(shape) > 2 and shape[-1] == 1 < page.imagewidth:
        shape.pop()
    shape = shape[: -3 if page.shaped[-1] > 1 else -2]
    letters = str(metadata.get("axes", "")).upper().ljust(len(shape), "Q")
    # Other programs copy the description when they add or drop pages.
    return list(zip(letters, shape, strict=False)) if math.prod(shape) == planes else []


def describe(axes: Axes) -> str:
    """Such as "50 slices of depth". Empty if the planes may as well be annotators."""
    return " and ".join(f"{size:,} {_NAMES[letter]}" for letter, size in axes if letter in _NAMES)


def as_volumes(planes: np.ndarray, axes: Axes) -> np.ndarray:
    """Split the first axis into (K, D). One axis is always depth. Of two, depth is Z, or else T, or the last."""
    letters, sizes = [letter for letter, _ in axes], [size for _, size in axes]
    if "?" in letters or (axes and math.prod(sizes) != len(planes)):
        raise RefusedError(
            f"has {len(planes):,} planes, which are not the stack that its metadata describes. Save the volume "
            "as one file, with its slices in order."
        )
    if len(axes) < 2:
        return planes[None]
    if len(axes) > 2:
        raise RefusedError(f"is a stack of shape {tuple(sizes)} x H x W. Save (D, H, W), or (K, D, H, W).")
    volumes = planes.reshape(*sizes, *planes.shape[1:])
    depth_first = letters[0] == "Z" or (letters[0] == "T" and letters[1] != "Z")
    return volumes.swapaxes(0, 1) if depth_first else volumes
