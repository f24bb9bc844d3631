"""Whether a stack that is read as annotators by default is more likely classes, objects or colours."""

import math

import torch
from torch import Tensor

from epr_torch._inputs.labels import Images, as_signed, is_kept
from epr_torch._inputs.shapes import HOW_TO_DECLARE
from epr_torch._options import Options
from epr_torch._warnings import Mistakes, format_message

_STACKS_READ = "stacks read"
# How often a mask holds a pixel of another. For two masks that is their Dice score, and annotators' is higher.
_LITTLE_OVERLAP = 1 / 4


def looks_one_hot(target: Tensor, options: Options) -> bool:
    """Whether (B, K, ...) holds three or more binary masks, two or more in use, that never overlap.

    A mask may be set to 255 as well as to 1, and a void pixel may hold another value in every mask.
    """
    if target.shape[1] < 3:
        return False
    # Real annotators nearly always fail on one pixel or on a few, which saves reading them all.
    if target.device.type == "cpu" and len(target) and _differ_in_the_middle(target[0], options):
        return False
    for channels in (target[..., ::64, ::64], target):
        labels, _ = as_signed(channels)
        is_set = (labels != 0) & is_kept(channels, options.ignore_index)
        shared = is_set.sum(1, keepdim=True, dtype=torch.int32) > 1
        if (shared & (labels != labels[:, :1])).any():
            return False
        is_set &= ~shared
        values = labels[is_set]
        if len(values) and ((values != values[0]).any() or (shared & (labels == values[0])).any()):
            return False
    return bool(is_set.flatten(2).any(2).any(0).sum() >= 2)


def may_read(annotations: Images, given: set[str] | None, options: Options) -> bool:
    """True for a module's first batch of undeclared stacks, and for a function unless that adds a wait."""
    if options.input_format != "index" or not options.validate_args or (given and _STACKS_READ in given):
        return False
    most = annotations.shape[1] if isinstance(annotations, Tensor) else max(map(len, annotations))
    if most > 1 and given is not None:
        given.add(_STACKS_READ)
        return True
    return most > 2 or (most == 2 and annotations[0].device.type == "cpu")  # Three are checked for one-hot anyway.


def objects_as_annotators(annotations: Images, options: Options) -> Mistakes:
    """Binary masks that mostly do not overlap, in each image's (K, D, H, W) annotations."""
    stacks = [stack for stack in annotations if len(stack) > 1]
    # Nearly all annotators are told by one pixel or by a sample, which saves reading them all.
    if not stacks or (stacks[0].device.type == "cpu" and _differ_in_the_middle(stacks[0], options)):
        return {}
    step = 1 + min(stacks[0].shape[-2:]) // 32
    samples = [stack[..., ::step, ::step] for stack in stacks]
    if _overlap(samples, options) > 0.5 or not _overlap(stacks, options) < _LITTLE_OVERLAP:
        return {}
    template = (
        "{target} holds binary masks that mostly do not overlap, but they are scored as annotators who disagree. "
        "{way_out}"
    )
    return {
        "objects": format_message(
            template, target=format_message("`target`", "the target"), way_out=HOW_TO_DECLARE
        )
    }


def colours_as_annotators(stack: Tensor) -> Mistakes:
    """One image's red, green and blue: a few high values that mostly differ, and yet make only a few colours."""
    if len(stack) != 3 or stack.dtype != torch.uint8 or not ((stack >= 64) & (stack < 255)).any():
        return {}
    red, green, blue = stack.int()
    values, colours = max(len(one.unique()) for one in stack), len((red + 256 * green + 65536 * blue).unique())
    differing, coloured = ((red != green) | (green != blue)).sum(), (red + green + blue > 0).sum()
    # Annotators never draw quite the same borders, so their labels combine in many more ways.
    if values > 32 or colours > 2 * values or 2 * differing < coloured:
        return {}
    return {
        "colours": "`target` looks like a colour picture, but its red, green and blue are scored as three "
        "annotators. Turn the colours into labels first; `epr_torch.io.read_labels` does that for a file."
    }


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


def _differ_in_the_middle(stack: Tensor, options: Options) -> bool:
    """Whether (K, ...) maps give their middle pixel two labels other than 0, so that they are not binary masks."""
    middle = stack
    while middle.ndim > 1:
        middle = middle[:, middle.shape[1] // 2]
    return len(set(middle.tolist()) - {0, *options.ignore_index}) > 1
