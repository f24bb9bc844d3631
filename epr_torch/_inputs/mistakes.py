"""Input that is accepted, but is probably a slip. A false alarm is a fault too, so each test is narrow."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from epr_torch._inputs.labels import Images, as_signed
from epr_torch._inputs.shapes import HOW_TO_MOVE_CHANNELS, axes, looks_channel_last, shape
from epr_torch._inputs.values import flaw_as_probabilities
from epr_torch._options import DEFAULT_ALPHA, Options
from epr_torch._warnings import Mistakes

_VALUES_READ = "values read"
# The mean region's share of an image's side is about 0.12 for CamVid's pieces, and 0.45 for its classes.
_SMALL_REGIONS = 0.25


def may_read_values(given: set[str] | None, options: Options) -> bool:
    """True once for an object under `validate_args`, and never for a function: reading waits for the device."""
    if given is None or _VALUES_READ in given or not options.validate_args:
        return False
    given.add(_VALUES_READ)
    return True


def channel_last(name: str, images: Images, options: Options) -> Mistakes:
    """Pictures as image readers give them, whose channels would be taken for their width."""
    for tensor in images if isinstance(images, list) else [images]:
        if looks_channel_last(tensor, options):
            return {
                "channel-last": f"`{name}` of shape {shape(tensor)} looks channel-last, but its last axes are "
                f"read as ({axes(options)}): as slivers of width {tensor.shape[-1]}. {HOW_TO_MOVE_CHANNELS}"
            }
    return {}


def one_hot_batch(target: Images, options: Options) -> Mistakes:
    """A batch of masks that cover each pixel exactly once: one image's one-hot planes."""
    if isinstance(target, list) or target.ndim != options.spatial_dims + 1:
        return {}
    is_set = (target if target.is_floating_point() or target.dtype == torch.bool else as_signed(target)[0]) != 0
    if not (is_set.sum(0, dtype=torch.int32) == 1).all() or is_set.flatten(1).any(1).sum() < 2:
        return {}
    return {
        "one-hot": f"`target` of shape {shape(target)} looks like one image's one-hot planes, but it is scored as "
        f'{len(target)} images. Pass `preds[None]` and `target[None]` with input_format="one-hot".'
    }


def probabilities_as_logits(preds: Tensor) -> Mistakes:
    """The output of a softmax or a sigmoid, which the loss would squash again."""
    low, high = torch.aminmax(preds)
    # An untrained network's single logit may stay inside [0, 1], but then it does not fill that range.
    fills = preds.shape[1] > 1 or (low < 0.25 and high > 0.75)
    if not (low >= 0 and high <= 1 and fills) or flaw_as_probabilities(preds):
        return {}
    return {
        "probabilities": "`preds` looks like probabilities, but the loss takes it for logits and applies a second "
        f"{'sigmoid' if preds.shape[1] == 1 else 'softmax'}. Pass the logits, or from_logits=False."
    }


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
