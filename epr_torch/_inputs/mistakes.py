"""Input that is accepted, but is probably a slip. A false alarm is a fault too, so each test is narrow."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from epr_torch._inputs.labels import Images, as_signed
from epr_torch._inputs.shapes import HOW_TO_MOVE_CHANNELS, axes, looks_channel_last, shape
from epr_torch._inputs.stacks import colours_as_annotators
from epr_torch._inputs.values import are_loose_masks, flaw_as_probabilities
from epr_torch._options import DEFAULT_ALPHA, Options
from epr_torch._warnings import Mistakes

_VALUES_READ = "values read"
# In CamVid, the mean connected component spans about 0.12 of an image's side, and the mean class 0.45.
_SMALL_REGIONS = 0.25


def may_read_values(given: set[str] | None, options: Options) -> bool:
    """True once for a module under `validate_args`, and never for a function: reading waits for the device."""
    if given is None or _VALUES_READ in given or not options.validate_args:
        return False
    given.add(_VALUES_READ)
    return True


def in_shapes(preds: Images, target: Images, options: Options) -> Mistakes:
    """What a metric's input shows without a value being read."""
    found = channel_last("preds", preds, options)
    if options.upsample:
        found |= _small_and_channel_last(preds, target, options)
    if options.input_format == "objects":
        found |= _masks_as_images(preds, target, options, read=False)
    return found


def in_values(preds: Images, target: Images, options: Options) -> Mistakes:
    """What its values show."""
    if options.input_format == "objects":
        found = _masks_as_images(preds, target, options, read=True)
    else:
        found = _one_hot_batch(target, options)
    first = preds[0][None] if isinstance(preds, list) else preds
    has_classes = first.ndim == options.spatial_dims + 2 and first.shape[1] > 1
    if options.input_format == "index":
        found |= _void_as_region(target, first.shape[1] if has_classes else 0, options)
        if target[0].ndim > options.spatial_dims:
            found |= colours_as_annotators(target[0])
    if not first.is_floating_point() or not first.numel():
        return found
    if options.threshold is not None:
        if options.threshold <= 0 and _fills_zero_to_one(first) and ((first > 0) & (first < 1)).any():
            found["threshold"] = (
                "`preds` looks like probabilities, and nearly all of them are above "
                f"threshold={options.threshold}. Pass threshold=0.5, or the logits."
            )
    elif has_classes and options.input_format in ("index", "annotators") and _are_masks(first):
        found["masks as class scores"] = (
            "`preds` looks like masks, but it is read as class scores, so a pixel that is in no mask joins "
            'one of them. Pass input_format="objects" if each mask is an object, or "one-hot" for classes.'
        )
    return found


def _are_masks(channels: Tensor) -> bool:
    """Whether (B, C, ...) floats are binary or soft masks, which unlike class scores leave some pixels out."""
    sample = channels[..., ::4, ::4]
    soft = _fills_zero_to_one(sample) and (sample.sum(1) < 0.1).float().mean() > 0.05
    return bool(soft) or are_loose_masks(channels)


def _void_as_region(target: Images, classes: int, options: Options) -> Mistakes:
    """The usual marks of unlabelled pixels, where they stand apart from all other labels and are not ignored."""
    for labels in target if isinstance(target, list) else [target]:
        if labels.dtype not in (torch.uint8, torch.int16, torch.int32, torch.int64):
            continue
        for void, most in ((-100, None), (255, classes - 1)):
            if void in options.ignore_index or (void < 0 and labels.dtype == torch.uint8):
                continue
            is_void = labels == void
            if not is_void.any():
                continue
            low, high = map(int, torch.aminmax(labels.masked_fill(is_void, 0)))
            # Beside 0 alone, 255 is the foreground of a binary mask.
            if low >= 0 and (most is None or 0 < high <= most < 200):
                return {
                    "void": f"`target` holds the label {void}, which usually marks unlabelled pixels, but it is "
                    f"scored as a region. Pass ignore_index={void} to leave those pixels out."
                }
    return {}


def _masks_as_images(preds: Images, target: Images, options: Options, read: bool) -> Mistakes:
    """Under "objects", one image's masks in a form that stands for a batch."""
    sides, dims = (preds, target), options.spatial_dims
    suspect = all(isinstance(side, Tensor) and side.shape[1:-dims] == (1,) for side in sides)
    for side in sides:
        if len(side) > 1 and all(image.ndim == dims for image in side):
            suspect |= all(image.dtype == torch.bool or (read and _is_mask(image)) for image in side)
    if len(preds) < 2 or not suspect:
        return {}
    return {
        "masks as images": f"The input is scored as {len(preds)} images, but it looks like {len(preds)} masks of "
        f"one image. If so, make each side one (N, {axes(options)}) stack. If not, pass lists of such stacks."
    }


def _is_mask(image: Tensor) -> bool:
    return bool(((image == 0) | (image == 1)).all())


def _small_and_channel_last(preds: Images, target: Images, options: Options) -> Mistakes:
    """Logits that are an even fraction of the target's size only if their classes come last."""
    if not len(preds) or preds[0].ndim != options.spatial_dims + 1 or not len(preds[0]):
        return {}
    own, size = preds[0].shape, target[0].shape[-options.spatial_dims :]
    last, first = ({want / have for want, have in zip(size, sides, strict=True)} for sides in (own[:-1], own[1:]))
    if len(last) != 1 or len(first) == 1:
        return {}
    return {
        "channel-last": f"Each image of `preds` has shape {tuple(own)}, which looks channel-last beside a "
        f"target of size {tuple(size)}. Move the classes in front of the image's axes with `movedim`."
    }


def channel_last(name: str, images: Images, options: Options) -> Mistakes:
    """Pictures as image readers give them, whose channels would be taken for their width."""
    for tensor in images if isinstance(images, list) else [images]:
        if looks_channel_last(tensor, options):
            return {
                "channel-last": f"`{name}` of shape {shape(tensor)} looks channel-last, but its last axes are "
                f"read as ({axes(options)}), so each image is {tensor.shape[-1]} wide. {HOW_TO_MOVE_CHANNELS}"
            }
    return {}


def _one_hot_batch(target: Images, options: Options) -> Mistakes:
    """A batch of masks that cover each pixel exactly once: one image's one-hot masks."""
    if isinstance(target, list) or target.ndim != options.spatial_dims + 1:
        return {}
    is_set = (target if target.is_floating_point() or target.dtype == torch.bool else as_signed(target)[0]) != 0
    if not (is_set.sum(0, dtype=torch.int32) == 1).all() or is_set.flatten(1).any(1).sum() < 2:
        return {}
    return {
        "one-hot": f"`target` of shape {shape(target)} looks like one image's one-hot masks, but it is scored as "
        f'{len(target)} images. Pass `preds[None]` and `target[None]` with input_format="one-hot". If each '
        'mask is an object, pass input_format="objects" instead.'
    }


def probabilities_as_logits(preds: Tensor) -> Mistakes:
    """The output of a softmax or a sigmoid, which the loss would squash again."""
    if (
        (preds.shape[1] == 1 and not _fills_zero_to_one(preds))
        or not preds.amin() >= 0
        or flaw_as_probabilities(preds)
    ):
        return {}
    return {
        "probabilities": "`preds` looks like probabilities, but the loss takes it for logits and applies a second "
        f"{'sigmoid' if preds.shape[1] == 1 else 'softmax'}. Pass the logits, or from_logits=False."
    }


def _fills_zero_to_one(preds: Tensor) -> bool:
    """An untrained network's single logit may stay inside [0, 1], but then it does not fill that range."""
    low, high = torch.aminmax(preds)
    return bool(0 <= low < 0.25 and 0.75 < high <= 1)


def has_default_window(options: Options) -> bool:
    """Whether the user has left the pairs and their weights alone."""
    chosen = options.pairs, options.alpha, options.regions, options.granularity, options.window, options.balanced
    return chosen == ("awps", DEFAULT_ALPHA, "label", None, None, False)


def small_regions(preds: Tensor, sizes: Sequence[Sequence[float]], most_regions: int) -> Mistakes:
    """Regions so small that nearly all pairs in the default window belong together.

    `sizes` has each image's mean region size. Class masks never hold more regions than `preds` has classes.
    """
    sides = preds.shape[2:]
    shares = [
        mean / side for size in sizes for mean, side in zip(size[-len(sides) :], sides, strict=True) if side > 1
    ]
    shares = [share for share in shares if not math.isnan(share)]
    if most_regions <= max(preds.shape[1], 2) or (share := sum(shares) / len(shares)) >= _SMALL_REGIONS:
        return {}
    return {
        "collapse": f"The regions of `target` span {share:.2f} of the image on average, so nearly all pairs in "
        "the default window belong together. Used alone, this loss may collapse to predicting one region. Pass "
        'pairs="all", or a `window` of about a quarter of the width of the image.'
    }
