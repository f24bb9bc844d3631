"""Masks whose soft edges are taken for regions, one for each grey."""

import numpy as np

from epr_torch._inputs.labels import tensors_of
from epr_torch._inputs.slips.given import Given
from epr_torch._inputs.slips.sampling import on_host

_SAMPLED_ROWS = 64
_LEAST_CONTRAST = 64
_LEAST_RAMPS = 3
_WHITES = {2**8 - 1, 2**16 - 1}
_CAUSE = "looks anti-aliased or like probabilities, and each of its greys is taken for a region."


def soft_labels(given: Given) -> str | None:
    """Label maps with greys between 0 and white. Other ranges are left out, which keeps instance ids cheap."""
    preds, target = given.label_maps
    # A function would pay for a second sample on every call, so there the target must be such a mask too.
    may_be_grey = given.turn is None or (len(target) and not _WHITES.isdisjoint(given.labels))
    for name, maps in (("target", target), ("preds", preds)) if may_be_grey else ():
        greys = (given.labels if name == "target" else given.predicted) if len(maps) else ()
        if len(greys) < _LEAST_RAMPS + 2 or (white := max(greys)) not in _WHITES:
            continue
        if any(_has_ramps(on_host(tensor)) for tensor in tensors_of(maps)):
            return f"`{name}` {_CAUSE} Threshold it: `{name} > {white // 2}`."
    return None


def soft_file(given: Given) -> str | None:
    """The same in an image file that no threshold is given for."""
    file = given.file
    if not file or not file.palettes or file.lossy or given.options.threshold is not None:
        return None
    if not _has_ramps(file.values):
        return None
    half = (int(file.values.min()) + int(file.values.max())) // 2
    flag = "--target-threshold" if len(given.target) else "--threshold"
    return f"{_CAUSE} Threshold it, as {flag} {half} does on the command line."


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
    areas, sloping = (
        np.bincount(x.ravel().astype(np.int32), minlength=high + 1)[low + 1 : high] for x in (middle, on_slope)
    )
    ramps = np.count_nonzero(2 * sloping > areas)
    if ramps < _LEAST_RAMPS or 2 * ramps <= np.count_nonzero(areas):
        return False
    if len(np.unique(middle)) == middle.size:  # Numbered pixels.
        return False
    # Noise has slopes everywhere too, but its neighbours differ as much as any two pixels.
    return bool(np.diff(middle.astype(np.float32)).std() < middle.std())
