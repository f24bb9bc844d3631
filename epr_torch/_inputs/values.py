"""What a tensor's values stand for: whole floats, one-hot channels, class scores and probabilities.

A check that reads values waits for the device, so all of them hang on `validate_args`.
"""

import torch
from torch import Tensor

from epr_torch._inputs.labels import as_signed
from epr_torch._inputs.shapes import about
from epr_torch._options import Options
from epr_torch._warnings import named

# The label of the pixels that are in no channel of one-hot masks.
NO_CLASS = -1

_INSTEAD_OF_FRACTIONS = {
    "preds": "For one channel of scores, pass threshold=0.0 (logits) or threshold=0.5 (probabilities).",
    "target": "Keep the labels as integers, and resize them only by nearest neighbour.",
}


def as_labels(name: str, values: Tensor, validate: bool) -> Tensor:
    """Integer labels from integers, bools or whole floats."""
    if not values.is_floating_point():
        return values.to(torch.uint8) if values.dtype == torch.bool else values
    if validate and not ((values.frac() == 0) & (values.abs() < 2.0**63)).all():
        _refuse_nan(name, values)
        if (values.abs() >= 2.0**63).any():
            raise ValueError(f"`{name}` holds infinite or huge values. Labels must fit in 64-bit integers.")
        way_out = _INSTEAD_OF_FRACTIONS.get(name, "Give each point a whole number.")
        raise ValueError(about(name, values, "holds fractional values, which are not labels. " + way_out))
    return values.long()


def above(values: Tensor, threshold: float) -> Tensor:
    """`values > threshold` as labels, for integers and bools."""
    if values.dtype in (torch.uint16, torch.uint32, torch.uint64):  # PyTorch cannot compare these
        values = values.double() if values.dtype == torch.uint64 else values.long()
    return (values > threshold).view(torch.uint8)


def from_floating_one_hot(channels: Tensor, options: Options) -> Tensor:
    """Labels from floating (B, C, ...) one-hot channels, or class scores as they are if that is cheap to tell.

    An image of 0 and 1 alone differs from class scores where no channel is set, or several are.
    """
    if channels.device.type == "cpu" and not _is_binary(channels[..., ::16, ::16]).any():
        return channels
    best, labels = channels.max(1)
    binary = _is_binary(channels).view(-1, *[1] * (channels.ndim - 2))
    if options.validate_args:
        _refuse_nan("preds", best)
        if (binary & (channels.sum(1) > 1)).any():
            raise _multilabel_refusal("preds", channels)
    return labels.masked_fill(binary & (best == 0), NO_CLASS)


def are_loose_masks(channels: Tensor) -> bool:
    """Whether floating (B, C, ...) channels are 0 and 1, with gaps or overlaps that an argmax would get wrong."""
    if not _is_binary(channels[..., ::16, ::16]).all():
        return False
    return bool(_is_binary(channels).all() and channels.any() and (channels.sum(1) != 1).any())


def _is_binary(channels: Tensor) -> Tensor:
    return ((channels == 0) | (channels == 1)).flatten(1).all(1)


def from_one_hot(name: str, channels: Tensor, options: Options) -> Tensor:
    """Labels from integer (B, C, ...) channels: the channel's number, or `NO_CLASS`."""
    channels, _ = as_signed(channels)
    is_set = channels != 0
    if options.validate_args:
        if (is_set & (channels != 1)).any():
            template = "must hold only 0 and 1 to be one-hot. Leave unlabelled pixels 0, and pass {ignore}."
            raise ValueError(about(name, channels, template, ignore=named("ignore_index", NO_CLASS)))
        if (is_set.sum(1, dtype=torch.int32) > 1).any():
            raise _multilabel_refusal(name, channels)
    found, labels = is_set.view(torch.uint8).max(1)
    return labels.masked_fill(found == 0, NO_CLASS)


def check_probabilities(probabilities: Tensor) -> None:
    """Refuse (B, C, ...) values that are not probabilities. NaN passes, and makes the loss NaN."""
    if flaw := flaw_as_probabilities(probabilities):
        raise ValueError(f"With from_logits=False, {flaw}. For logits, pass from_logits=True.")


def flaw_as_probabilities(values: Tensor) -> str | None:
    """Why (B, C, ...) values are not probabilities, if they are not."""
    if ((values < 0) | (values > 1)).any():
        return "`preds` must lie in [0, 1], but it does not"
    if values.shape[1] > 1:
        # Wide enough for float32 softmaxes, and for a numerical gradient check in float64.
        tolerance = max(1e-3, 4 * torch.finfo(values.dtype).eps)
        total = values.sum(1, dtype=torch.promote_types(values.dtype, torch.float32))
        if ((total - 1).abs() > tolerance).any():
            return (
                f"the {values.shape[1]} channels of `preds` must sum to 1 (within {tolerance:.2g}) at every "
                "pixel, but they do not"
            )
    return None


def nan_refusal(name: str) -> ValueError:
    """The error for a tensor that holds NaN."""
    how = "Check whether the model has diverged." if name == "preds" else "Give unlabelled pixels an integer."
    return ValueError(f"`{name}` holds NaN, which is no label. {how}")


def _multilabel_refusal(name: str, channels: Tensor) -> ValueError:
    template = (
        "has pixels that are set in several channels. Multilabel masks must be scored one channel at a time."
    )
    return ValueError(about(name, channels, template))


def _refuse_nan(name: str, values: Tensor) -> None:
    if values.isnan().any():
        raise nan_refusal(name)
