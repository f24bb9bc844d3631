"""Slips that the labels show."""

import math

import torch

from epr_torch._inputs.labels import tensors_of
from epr_torch._inputs.slips.given import Given
from epr_torch._options import DEFAULT_ALPHA

# In CamVid, the mean connected component spans about 0.12 of an image's side, and the mean class 0.45.
_SMALL_REGIONS = 0.25


def rounded_ids(given: Given) -> str | None:
    """Labels in a floating dtype that cannot tell them from their neighbours."""
    for name, maps in zip(given.names, given.label_maps, strict=True):
        for labels in tensors_of(maps):
            if labels.is_floating_point() and labels.abs().max() > (exact := 2 / torch.finfo(labels.dtype).eps):
                return (
                    f"`{name}` holds labels beyond {exact:,.0f} in {labels.dtype}, which rounds them, so regions "
                    "may have merged. Keep labels as integers when you cast a batch."
                )
    return None


def void_as_region(given: Given) -> str | None:
    """The usual marks of unlabelled pixels, where they stand apart from all other labels and are not ignored."""
    for labels in tensors_of(given.target) if given.options.input_format == "index" else ():
        if labels.dtype not in (torch.uint8, torch.int16, torch.int32, torch.int64):
            continue
        for void, most in ((-100, None), (255, given.channels - 1)):
            if void in given.options.ignore_index or (void < 0 and labels.dtype == torch.uint8):
                continue
            is_void = labels == void
            if not is_void.any():
                continue
            low, high = map(int, torch.aminmax(labels.masked_fill(is_void, 0)))
            # Beside 0 alone, 255 is the foreground of a binary mask.
            if low >= 0 and (most is None or 0 < high <= most < 200):
                return (
                    f"`target` holds the label {void}, which usually marks unlabelled pixels, but it is "
                    f"scored as a region. Pass ignore_index={void} to leave those pixels out."
                )
    return None


def nothing_ignored(given: Given) -> str | None:
    """A label or a colour to ignore that no file holds."""
    if given.memory.labels and not given.memory.any_ignored:
        return (
            "--ignore-index matches no pixel of any target. In colour masks, name the colour, as in "
            "--ignore-index '#FFFFFF'."
        )
    return None


def one_label_left(given: Given) -> str | None:
    """Binary masks with one of their two labels ignored, so that no vote says "apart"."""
    if given.memory.any_ignored and len(given.memory.labels) == 1:
        return (
            "--ignore-index leaves only one label in the targets, so a prediction of one region is perfect. "
            "Leave it out for binary masks."
        )
    return None


def small_regions(given: Given) -> str | None:
    """Regions so small that nearly all pairs in the default window belong together."""
    options, sides = given.options, given.first.shape[2:]
    chosen = options.pairs, options.alpha, options.regions, options.granularity, options.window, options.balanced
    if chosen != ("awps", DEFAULT_ALPHA, "label", None, None, False) or not given.region_sizes:
        return None
    counts, sizes = zip(*given.region_sizes(given.annotations, options), strict=True)
    if max(counts) <= max(given.channels, 2):  # Class masks never hold more regions than there are classes.
        return None
    means = [pair for size in sizes for pair in zip(size[-len(sides) :], sides, strict=True)]
    shares = [mean / side for mean, side in means if side > 1 and not math.isnan(mean)]
    if (share := sum(shares) / len(shares)) >= _SMALL_REGIONS:
        return None
    return (
        f"The regions of `target` span only {share:.2f} of the image on average, so in the default window this "
        'loss alone may collapse to predicting one region. Pass pairs="all".'
    )
