"""Slips that a file shows. Whoever reports one puts the file's path in front of the message."""

import numpy as np

from epr_torch._inputs.slips.given import Given
from epr_torch._warnings import or_volume

_SAMPLED_ROWS = 64
_LEAST_CONTRAST = 64
_LEAST_RAMPS = 3


def lossy(given: Given) -> str | None:
    """Compression that invents labels, unless a threshold removes them."""
    if not given.file or not given.file.lossy or given.options.threshold is not None:
        return None
    return (
        "JPEG and other lossy compression invents labels along region borders. "
        f"Save the original labels as a PNG.{given.file.note}"
    )


def pages_as_annotators(given: Given) -> str | None:
    """A stack of depth, time or channels, unless the user has said what its maps are."""
    if given.file and given.file.stack and given.options.input_format == "index":
        return or_volume(f"its metadata says {given.file.stack}, but the pages are taken for annotators.")
    return None


def one_orientation(given: Given) -> str | None:
    """Of two files that are compared, only one says where its axes point."""
    for path, other in given.beside:
        if given.file and given.file.orientation and not other.orientation:
            return (
                f"has the orientation {given.file.orientation}, and {path} has none. They are compared as "
                "stored, so check that their axes have the same order and direction."
            )
    return None


def soft_edges(given: Given) -> str | None:
    """Greys that are the ramps of anti-aliasing or of probabilities."""
    file = given.file
    if not file or not file.palettes or file.lossy or given.options.threshold is not None:
        return None
    if not _has_ramps(file.values):
        return None
    half = (int(file.values.min()) + int(file.values.max())) // 2
    return (
        "looks anti-aliased or like probabilities, and each of its greys is taken for a region. Threshold it: on "
        f"the command line, --threshold {half} for a prediction, --target-threshold {half} for a target."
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
