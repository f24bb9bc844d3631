"""Slips that the labels show."""

import math

import torch

from epr_torch._inputs.labels import is_kept, tensors_of
from epr_torch._inputs.slips.files import no_data
from epr_torch._inputs.slips.given import MANY_LABELS, Given
from epr_torch._inputs.slips.shapes import no_such_channel
from epr_torch._options import DEFAULT_ALPHA
from epr_torch._warnings import format_message, named

_TARGET = format_message("`target`", "the target")
# A few instance ids may lie beyond a model's channels too, but seldom one alone, and this far.
_LOWEST_VOID, _FAR = 99, 32
_USUAL_VOIDS = {*range(250, 256), 2**16 - 1, 2**24 - 1}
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
    """One label that is not ignored, and lies far from all the others, which are classes."""
    options, memory = given.options, given.memory
    are_masks = options.input_format == "objects" or (
        options.input_format == "one-hot" and not len(given.label_maps[1])
    )
    # With `num_classes` such a label is refused.
    if are_masks or options.num_classes or len(memory.labels) >= MANY_LABELS or no_data.__name__ in memory.warned:
        return None
    if len(labels := sorted(given.labels)) < 2:
        return None
    void = labels.pop(0 if labels[0] < 0 else -1)
    if labels[0] < 0 or 0 <= void < _LOWEST_VOID or _is_binary_mask(void, labels, given):
        return None
    has_scores = given.where != "run" and not len(given.label_maps[0])
    if not (_is_beyond_channels if has_scores else _is_beyond_predictions)(void, labels, given):
        return None
    template = "{target} holds the label {void}, far from its classes, and it is scored as a region. {way_out}"
    return format_message(template, target=_TARGET, void=void, way_out=given.how_to_ignore(void))


def _is_binary_mask(void: int, others: list[int], given: Given) -> bool:
    """Whether the label is rather one half of masks of 0 and 255, or of -1 and 1."""
    if (others, void) == ([0, 1], 255) and len(given.target):  # Some masks may be set to 1, and others to 255.
        maps = (one.long() for image in given.annotations for one in image)
        return not any((one == 1).any() and (one == 255).any() for one in maps)
    return others == [0] if void > 0 else void == -1 and others in ([0], [1], [255])


def _is_beyond_channels(void: int, others: list[int], given: Given) -> bool:
    classes = max(given.channels, 2)
    if void < 0:
        return void < -1 or others[-1] < classes
    # A crop of an instance map may hold a few low ids and a high one, but seldom most of the low ones.
    is_likely = void in _USUAL_VOIDS or len(others) > max(2, classes // 2)
    return is_likely and others[-1] < classes <= void - _FAR


def _is_beyond_predictions(void: int, others: list[int], given: Given) -> bool:
    """Predicted labels only hint at the number of classes, so this takes one of the usual marks."""
    if not given.predicted or void in given.predicted:
        return False
    highest = max(*given.predicted, _FAR)
    return void < -1 or (
        others[-1] <= highest and (void == -1 or (void in _USUAL_VOIDS and void > highest + _FAR))
    )


def swapped(given: Given) -> str | None:
    """An ignored label beyond all others that only the prediction holds. Not 0, which any prediction may use."""
    if not given.ignores or not (given.where == "run" or len(given.label_maps[0])):
        return None
    if not given.labels or given.memory.ignored or len(given.predicted) < 3:
        return None
    others = given.predicted.difference(given.ignores) | given.labels
    beyond = [n for n in given.ignores if n in given.predicted and not min(0, *others) <= n <= max(0, *others)]
    if not beyond or not all(is_kept(maps, tuple(beyond)).all() for maps in tensors_of(given.annotations)):
        return None
    # A label right behind the classes may be a model's own guess, and one image may lack it by chance.
    if 0 < beyond[0] < max(others) + _FAR and len(given.target) == 1 and given.memory.batches.total() < 2:
        return None
    template = (
        "Only {preds} holds the ignored label {label}, so the arguments may be swapped. Pass the target last."
    )
    return format_message(template, preds=format_message("`preds`", "the prediction"), label=beyond[0])


def one_label_left(given: Given) -> str | None:
    """Binary masks with one of their two labels ignored, so that no vote says "apart"."""
    if not given.ignores or (given.where != "run" and not _is_binary_task(given)):
        return None
    if len(given.labels) != 1 or not given.memory.ignored:
        return None
    template = (
        "{option} leaves only one label in {target}, so a prediction of one region is perfect. "
        "Leave it out for binary masks."
    )
    return format_message(template, option=named("ignore_index"), target=_TARGET)


def _is_binary_task(given: Given) -> bool:
    """Whether one batch tells that much. Background beside a void, in a task of any kind, must not pass."""
    if given.options.input_format == "objects" or given.channels > 2:
        return False
    if not len(given.label_maps[0]):
        return any(label in (0, 1) for label in given.ignores) and given.labels <= {0, 1, 255}
    both = given.labels | given.memory.ignored
    if both not in ({0, 1}, {0, 255}):
        return False
    return given.predicted <= both and given.memory.ignored <= {0, 1} | given.predicted


def nothing_ignored(given: Given) -> str | None:
    """A label or a colour to ignore that no file holds, unless another warning says why."""
    explained = no_such_channel.__name__ in given.memory.warned or swapped(given)
    if not given.ignores or not given.labels or given.memory.ignored or explained:
        return None
    return "--ignore-index matches no pixel of any target. In colour masks, name the colour, as in '#FFFFFF'."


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
        'loss alone may collapse to predicting one region. Widen it with pairs="all" or `window`.'
    )
