"""Slips that floating predictions show: masks, logits and probabilities that are taken for each other."""

import torch
from torch import Tensor

from epr_torch._inputs.labels import tensors_of
from epr_torch._inputs.slips.given import Given
from epr_torch._inputs.slips.sampling import rows
from epr_torch._inputs.values import are_loose_masks, flaw_as_probabilities
from epr_torch._warnings import format_message, named


def masks_as_class_scores(given: Given) -> str | None:
    """Binary or soft masks, which unlike class scores leave some pixels out."""
    if given.channels < 2 or given.options.input_format not in ("index", "annotators"):
        return None
    sample = given.first[..., ::4, ::4]
    are_soft = _fills_zero_to_one(sample) and (sample.sum(1) < 0.1).float().mean() > 0.05
    if are_soft or are_loose_masks(given.first):
        return (
            "`preds` looks like masks, but it is read as class scores, so a pixel that is in no mask joins "
            'one of them. Declare them with input_format="objects" or "one-hot".'
        )
    return None


def probabilities_as_logits(given: Given) -> str | None:
    """The output of a softmax or a sigmoid, which the loss would squash again."""
    preds, single = given.first, given.channels == 1
    if not given.options.from_logits or (single and not _fills_zero_to_one(preds)):
        return None
    if not preds.amin() >= 0 or flaw_as_probabilities(preds):
        return None
    return (
        "`preds` looks like probabilities, but the loss takes it for logits and applies a second "
        f"{'sigmoid' if single else 'softmax'}. Pass from_logits=False."
    )


def threshold_for_logits(given: Given) -> str | None:
    """Probabilities under the threshold that suits logits."""
    threshold = given.options.threshold
    if threshold is None or threshold > 0 or (preds := _sampled_floats(given)) is None:
        return None
    if _fills_zero_to_one(preds) and ((preds > 0) & (preds < 1)).any():
        return (
            f"`preds` looks like probabilities, and nearly all of them are above threshold={threshold}. "
            "Pass threshold=0.5."
        )
    return None


def threshold_for_probabilities(given: Given) -> str | None:
    """Logits under the threshold that suits probabilities."""
    if given.options.threshold != 0.5 or (preds := _sampled_floats(given)) is None:
        return None
    # Bicubic resizing takes probabilities a little below 0, and -1 stands for background or for no data.
    if not preds.amin() < -0.25 or not ((preds < -0.25) & (preds != -1)).any():
        return None
    template = (
        "{preds} holds negative values, as logits do, and {wrong} moves their borders. Pass {right} for logits."
    )
    subject = format_message("`preds`", "the prediction")
    return format_message(template, preds=subject, wrong=named("threshold", 0.5), right=named("threshold", 0.0))


def _sampled_floats(given: Given) -> Tensor | None:
    """Of the first prediction that has any, since an image may have no object."""
    floats = (preds for preds in tensors_of(given.preds) if preds.is_floating_point() and preds.numel())
    return next((rows(preds, given.turn) for preds in floats), None)


def threshold_beyond_values(given: Given) -> str | None:
    """A threshold that has all values of the run's files on one side."""
    messages = [
        f"{'Every' if True in above else 'No'} value is above {flag}, so each map is one region."
        for flag, above in given.memory.above.items()
        if len(above) == 1
    ]
    way_out = "Give it in the files' own range: 127 for greys, 0.5 for probabilities, 0 for logits."
    return " ".join([*messages, way_out]) if messages else None


def _fills_zero_to_one(preds: Tensor) -> bool:
    """An untrained network's single logit may stay inside [0, 1], but then it does not fill that range."""
    low, high = torch.aminmax(preds)
    return bool(0 <= low < 0.25 and 0.75 < high <= 1)
