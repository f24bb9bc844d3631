"""Turn an image's pixels into labels, the same way for every format."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from epr_torch.io._checks import RefusedError

TRANSPARENT = -1  # No colour has this value, so it cannot be confused with black.
_NO_COLOUR = -2


class Picture(NamedTuple):
    """Labels, and the colour of each label: None if the labels are colours themselves."""

    labels: np.ndarray
    palette: np.ndarray | None


def pack(channels: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """Red, green and blue as one number, as in COCO panoptic."""
    red, green, blue = channels
    return red | green.astype(np.int32) << 8 | blue.astype(np.int32) << 16


@cache
def greys(white: int) -> np.ndarray:
    """The palette of a grey image with this highest value. Beyond 16 bits, values are not colours."""
    if white >= 2**16:
        return np.empty(0, np.int32)
    levels = np.arange(white + 1, dtype=np.int32) * 255 / white
    palette = pack([levels.round().astype(np.uint8)] * 3)
    # In 16 bits, the labels 1 to 128 must not pass for black.
    return np.where(levels % 1 == 0, palette, _NO_COLOUR) if white > 255 else palette


def refuse_channels(description: str) -> RefusedError:
    return RefusedError(
        f"has {description} pixels, whose channels cannot be read as labels without loss. "
        "Save it with one channel, as 8-bit RGB, or as .npy."
    )


def from_channels(pixels: np.ndarray, palette: np.ndarray | None = None) -> Picture:
    """Labels from bytes whose last axis is grey or index and alpha, RGB, or RGBA."""
    channels, hidden = list(np.moveaxis(pixels, -1, 0)), None
    if len(channels) in (2, 4):
        hidden = _transparent(channels.pop())
    if len(channels) == 3 and hidden is not None:
        channels = [np.where(hidden, np.uint8(0), channel) for channel in channels]
    if all(np.array_equal(channels[0], other) for other in channels[1:]):
        labels, palette = channels[0], greys(255) if palette is None else palette
    else:
        labels, palette = pack(channels), None
    return Picture(labels if hidden is None else np.where(hidden, np.int32(TRANSPARENT), labels), palette)


def _transparent(alpha: np.ndarray) -> np.ndarray | None:
    """Where nothing shows, whatever colour is stored there. None if the alpha is constant, and so says nothing."""
    if alpha.min() == alpha.max():
        return None
    hidden = alpha == 0
    if not (hidden | (alpha == 255)).all():
        raise RefusedError(
            "has partly transparent pixels in an alpha channel that varies, so its labels may be in the colours, "
            "the alpha or both. Save it without alpha, or with every pixel opaque or fully transparent."
        )
    return hidden


def having_colour(labels: np.ndarray, palettes: Sequence[np.ndarray | None], colour: int) -> np.ndarray:
    """Where a file's planes show a packed colour. Without palettes, as in an array file, that is nowhere."""
    found = np.zeros(labels.shape, bool)
    planes, masks = (array.reshape(-1, *labels.shape[-2:]) for array in (labels, found))
    for plane, mask, palette in zip(planes, masks, palettes, strict=False):
        mask[:] = plane == np.int32(colour) if palette is None else np.isin(plane, np.nonzero(palette == colour))
    return found
