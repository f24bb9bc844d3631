"""Slips in what an axis holds: masks, classes or colours that are taken for annotators or for images."""

import math

import torch
from torch import Tensor

from epr_torch._inputs.annotations import differ_in_the_middle
from epr_torch._inputs.labels import as_signed, is_kept
from epr_torch._inputs.shapes import HOW_TO_DECLARE, shape
from epr_torch._inputs.slips.given import Given
from epr_torch._inputs.slips.shapes import masks_as_images, taken_for_images
from epr_torch._options import Options
from epr_torch._warnings import format_message

# How often a mask holds a pixel of another. For two masks that is their Dice score, and annotators' is higher.
_LITTLE_OVERLAP = 1 / 4


def objects_as_annotators(given: Given) -> str | None:
    """Binary masks that mostly do not overlap."""
    options = given.options
    if options.input_format != "index" or not given.has_stacks:
        return None
    stacks = [stack for stack in given.annotations if len(stack) > 1]
    # Nearly all annotators are told by one pixel or by a sample, which saves reading them all.
    if given.device.type == "cpu" and differ_in_the_middle(stacks[0], options):
        return None
    step = 1 + min(stacks[0].shape[-2:]) // 32
    samples = [stack[..., ::step, ::step] for stack in stacks]
    if _overlap(samples, options) > 0.5 or not _overlap(stacks, options) < _LITTLE_OVERLAP:
        return None
    separate = "Separate files are always annotators, so save the masks in one. " if len(given.beside) > 1 else ""
    return format_message(
        "{target} holds binary masks that mostly do not overlap, but they are scored as annotators. {first}{then}",
        target=format_message("`target`", "the target"),
        first=separate,
        then=HOW_TO_DECLARE,
    )


def colours_as_annotators(given: Given) -> str | None:
    """One image's red, green and blue: a few high values that mostly differ, and yet make only a few colours."""
    stack, options = given.target[0], given.options
    if options.input_format != "index" or stack.shape[: -options.spatial_dims] != (3,):
        return None
    if stack.dtype != torch.uint8 or not ((stack >= 64) & (stack < 255)).any():
        return None
    red, green, blue = stack.int()
    values, colours = max(len(one.unique()) for one in stack), len((red + 256 * green + 65536 * blue).unique())
    differing, coloured = ((red != green) | (green != blue)).sum(), (red + green + blue > 0).sum()
    # Annotators never draw quite the same borders, so their labels combine in many more ways.
    if values > 32 or colours > 2 * values or 2 * differing < coloured:
        return None
    return (
        "`target` looks like a colour picture, but its red, green and blue are scored as three annotators. "
        "Turn the colours into labels, as `epr_torch.io.read_labels` does for a file."
    )


def one_hot_as_images(given: Given) -> str | None:
    """A batch of masks that cover each pixel exactly once: one image's one-hot masks."""
    target, options = given.target, given.options
    if options.input_format == "objects" or isinstance(target, list) or target.ndim != options.spatial_dims + 1:
        return None
    is_set = (target if target.is_floating_point() or target.dtype == torch.bool else as_signed(target)[0]) != 0
    if not (is_set.sum(0, dtype=torch.int32) == 1).all() or is_set.flatten(1).any(1).sum() < 2:
        return None
    return (
        f"`target` of shape {shape(target)} looks like one image's one-hot masks, but it is scored as "
        f'{len(target)} images. Pass `preds[None]` and `target[None]` with input_format="one-hot".'
    )


def binary_maps_as_images(given: Given) -> str | None:
    """Under "objects", one image's masks as a batch, where only their values tell that they are masks."""
    if given.options.input_format != "objects" or len(given.preds) < 2 or masks_as_images(given):
        return None
    for side in (given.preds, given.target):
        if all(image.ndim == given.options.spatial_dims and ((image == 0) | (image == 1)).all() for image in side):
            return taken_for_images(len(side), given.options)
    return None


def _overlap(stacks: list[Tensor], options: Options) -> float:
    """How often a mask holds a pixel of another of its stack: NaN without two masks, and inf unless binary."""
    shared = possible = 0
    for stack in stacks:
        labels, _ = as_signed(stack)
        # Where one annotator is silent, the others cannot overlap with them.
        kept = is_kept(stack, tuple(label for label in options.ignore_index if label))
        values = labels[(labels != 0) & kept]
        if len(values) and (values != values[0]).any():
            return math.inf
        is_set = (labels != 0) & kept.all(0)
        holders = is_set.sum(0, dtype=torch.int32)
        shared += int((holders * (holders - 1)).sum())
        possible += int(holders.sum()) * (int(is_set.flatten(1).any(1).sum()) - 1)
    return shared / possible if possible else math.nan
