"""Warnings about files that are read, but whose labels are probably not what was meant."""

import os
from collections.abc import Iterator

import numpy as np

from epr_torch._warnings import InputWarning
from epr_torch.io._checks import LossyFileWarning, SmoothImageWarning, StackWarning, or_volume
from epr_torch.io._contents import Contents

_SAMPLED_ROWS = 64
_LEAST_CONTRAST = 64
_LEAST_RAMPS = 3


def mistakes(
    path: str | os.PathLike[str], contents: Contents, *, thresholded: bool = False
) -> Iterator[InputWarning]:
    """The warnings that a file deserves. A threshold removes the labels that compression or smoothing invents."""
    if contents.lossy and not thresholded:
        yield LossyFileWarning(
            f"{path}: JPEG and other lossy compression invents labels along region borders. "
            f"Save the original labels as a PNG.{contents.note}"
        )
    elif contents.palettes and not thresholded and _has_ramps(contents.values):
        half = (int(contents.values.min()) + int(contents.values.max())) // 2
        yield SmoothImageWarning(
            f"{path}: looks anti-aliased or like probabilities, and each of its greys is taken for a region. "
            f"Threshold it: on the command line, --threshold {half} for a prediction, --target-threshold {half} "
            "for a target."
        )
    if contents.stack:
        yield StackWarning(
            or_volume(f"{path}: its metadata says {contents.stack}, but the pages are taken for annotators.")
        )


def _has_ramps(values: np.ndarray) -> bool:
    """Whether most greys lie mostly on slopes: between a darker and a lighter neighbour.

    A region, however small or thin, is flat or stands out from its surroundings. Counting greys would not do,
    since superpixels and instances have as many.
    """
    if min(values.shape[-2:]) < 3:
        return False
    rows = values.reshape(-1, values.shape[-1])
    lows, highs = rows.min(1), rows.max(1)
    low, high = int(lows.min()), int(highs.max())
    if low < 0 or high >= 2**16 or high - low < _LEAST_CONTRAST:
        return False
    at = 1 + np.flatnonzero((lows != highs)[1:-1] | (lows[:-2] != lows[1:-1]))  # Rows on which something happens.
    at = at[:: len(at) // _SAMPLED_ROWS + 1]
    middle = rows[at, 1:-1]
    around = np.stack([rows[at - 1, 1:-1], rows[at + 1, 1:-1], rows[at, :-2], rows[at, 2:]])
    on_slope = middle[(around.min(0) < middle) & (middle < around.max(0))]
    if len(on_slope) < _LEAST_RAMPS:
        return False
    areas, sloping = (np.bincount(x.ravel(), minlength=high + 1)[low + 1 : high] for x in (middle, on_slope))
    ramps = np.count_nonzero(2 * sloping > areas)
    if ramps < _LEAST_RAMPS or 2 * ramps <= np.count_nonzero(areas):
        return False
    if len(np.unique(middle)) == middle.size:  # Numbered pixels.
        return False
    # Noise has slopes everywhere too, but its neighbours differ as much as any two pixels.
    return bool(np.diff(middle.astype(np.float32)).std() < middle.std())
