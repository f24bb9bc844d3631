"""What a tensor's values stand for: whole floats, one-hot planes, class scores and probabilities.

A check that reads values waits for the device, so all of them hang on `validate_args`.
"""

from itertools import count

import torch
from torch import Tensor

from epr_torch._inputs.labels import as_signed, is_kept
from epr_torch._inputs.shapes import about
from epr_torch._options import Options
from epr_torch._warnings import named

_INSTEAD_OF_FRACTIONS = {
    "preds": "If it is one channel of scores, pass threshold=0.0 for logits or threshold=0.5 for probabilities. "
    "Class scores need a batch axis, and then an axis of two or more classes.",
    "target": "Resize label maps by nearest neighbour, do not scale them to [0, 1], and threshold soft masks.",
}


def as_labels(name: str, values: Tensor, validate: bool) -> Tensor:
    """Integer labels from integers, bools or whole floats."""
    if values.dtype == torch.bool:
        return values.to(torch.uint8)
    if not values.is_floating_point():
        return values
    if validate and not ((values.frac() == 0) & (values.abs() < 2.0**63)).all():
        _refuse_nan(name, values)
        if (values.abs() >= 2.0**63).any():
            raise ValueError(f"`{name}` holds infinite or huge values. Labels must fit in 64-bit integers.")
        way_out = _INSTEAD_OF_FRACTIONS.get(name, "Give each point a whole number.")
        raise ValueError(
            f"`{name}` of shape {tuple(values.shape)} holds fractional values, which are not labels. {way_out}"
        )
    return values.long()


def above(values: Tensor, threshold: float) -> Tensor:
    """`values > threshold` as labels, for integers and bools."""
    if values.dtype in (torch.uint16, torch.uint32, torch.uint64):  # PyTorch cannot compare these
        values = values.double() if values.dtype == torch.uint64 else values.long()
    return (values > threshold).view(torch.uint8)


def from_floating_planes(planes: Tensor, options: Options) -> Tensor:
    """Labels from floating (B, C, ...) one-hot planes, or class scores as they are if that is cheap to tell.

    An image of 0 and 1 alone differs from class scores where no plane is set, or several are.
    """
    if planes.device.type == "cpu" and not _is_binary(planes[..., ::16, ::16]).any():
        return planes
    best, labels = planes.max(1)
    binary = _is_binary(planes).view(-1, *[1] * (planes.ndim - 2))
    if options.validate_args:
        _refuse_nan("preds", best)
        if (binary & (planes.sum(1) > 1)).any():
            raise _multilabel_refusal("preds", planes)
    return labels.masked_fill(binary & (best == 0), planes.shape[1])


def check_one_class_each(channels: Tensor) -> None:
    """Refuse to upsample one-hot (B, C, ...) masks with gaps or overlaps, which would all become some class."""
    if (_is_binary(channels) & (channels.sum(1) != 1).flatten(1).any(1)).any():
        raise ValueError(
            f"`preds` of shape {tuple(channels.shape)} holds masks with gaps or overlaps, but upsample=True "
            "needs class scores. Pass the logits, or resize the masks by nearest neighbour."
        )


def _is_binary(planes: Tensor) -> Tensor:
    return ((planes == 0) | (planes == 1)).flatten(1).all(1)


def from_one_hot(name: str, planes: Tensor, options: Options) -> Tensor:
    """Labels from integer (B, C, ...) planes: the plane's number, or one more label for none."""
    planes, _ = as_signed(planes)
    is_set = planes != 0
    if options.validate_args:
        if (is_set & (planes != 1)).any():
            template = (
                "must hold only 0 and 1 to be one-hot. Give unlabelled pixels a channel of their own, or leave "
                "{option} out for label maps."
            )
            raise ValueError(about(name, planes, template, option=named("input_format")))
        if (is_set.sum(1, dtype=torch.int32) > 1).any():
            raise _multilabel_refusal(name, planes)
    found, labels = is_set.view(torch.uint8).max(1)
    # `ignore_index` names planes, so it must never match the pixels that are in none.
    no_plane = next(label for label in count(planes.shape[1]) if label not in options.ignore_index)
    return labels.masked_fill(found == 0, no_plane)


def looks_one_hot(target: Tensor, options: Options) -> bool:
    """Whether (B, K, ...) holds three or more binary planes, two or more in use, that never overlap.

    A mask may be set to 255 as well as to 1, and a void pixel may hold another value in every plane.
    """
    if target.shape[1] < 3:
        return False
    # Real annotators nearly always fail on one pixel or on a few, which saves reading them all.
    if target.device.type == "cpu" and len(target):
        middle = target[0]
        while middle.ndim > 1:
            middle = middle[:, middle.shape[1] // 2]
        if len(set(middle.tolist()) - {0, *options.ignore_index}) > 1:
            return False
    for planes in (target[..., ::64, ::64], target):
        labels, _ = as_signed(planes)
        is_set = (labels != 0) & is_kept(planes, options.ignore_index)
        shared = is_set.sum(1, keepdim=True, dtype=torch.int32) > 1
        if (shared & (labels != labels[:, :1])).any():
            return False
        is_set &= ~shared
        values = labels[is_set]
        if len(values) and ((values != values[0]).any() or (shared & (labels == values[0])).any()):
            return False
    return bool(is_set.flatten(2).any(2).any(0).sum() >= 2)


def check_probabilities(probabilities: Tensor) -> None:
    """Refuse (B, C, ...) values that are not probabilities. NaN passes, and makes the loss NaN."""
    if flaw := flaw_as_probabilities(probabilities):
        raise ValueError(
            f"With from_logits=False, {flaw}. Pass from_logits=True for logits, or apply a softmax (a sigmoid to "
            "one channel) first."
        )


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
    return ValueError(
        f"`{name}` holds NaN, which is no label. Check the model for divergence; mark unlabelled "
        "pixels of a target with an integer, and pass that as `ignore_index`."
    )


def _multilabel_refusal(name: str, channels: Tensor) -> ValueError:
    template = (
        "has pixels that are set in several channels. Multilabel masks are not supported: score each channel on "
        "its own. If the channels are objects, pass {objects}, and if they are annotators, {annotators}."
    )
    formats = {value: named("input_format", value) for value in ("objects", "annotators")}
    return ValueError(about(name, channels, template, **formats))


def _refuse_nan(name: str, values: Tensor) -> None:
    if values.isnan().any():
        raise nan_refusal(name)
