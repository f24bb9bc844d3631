"""A target of any accepted form as each image's integer (K, D, H, W) label maps."""

import torch
from torch import Tensor

from epr_torch._inputs import objects, shapes, values
from epr_torch._inputs.labels import Images, as_signed, is_kept
from epr_torch._options import Options


def as_annotations(target: Images, options: Options) -> Images:
    """The label maps of a target whose shapes are checked."""
    if isinstance(target, list):
        return [_of_batch(image[None], options)[0] for image in target]
    return _of_batch(target, options)


def as_volumes(images: Tensor, options: Options) -> Tensor:
    """A view in which 2-D images have a depth of 1."""
    return images.unsqueeze(-3) if options.spatial_dims == 2 else images


def _of_batch(target: Tensor, options: Options) -> Tensor:
    if options.input_format == "objects" and target.ndim == options.spatial_dims + 2:
        target = objects.label_maps("target", target, target.shape[2:], None, options.validate_args)
    labels = values.as_labels("target", target, options.validate_args)
    if labels.ndim == options.spatial_dims + 1:
        labels = labels.unsqueeze(1)
    elif options.input_format == "one-hot":
        labels = values.from_one_hot("target", labels, options).unsqueeze(1)
    elif options.input_format == "index" and options.validate_args and _looks_one_hot(labels, options):
        template = "holds binary masks that never overlap, so it looks one-hot, not like annotators. {way_out}"
        raise ValueError(shapes.about("target", target, template, way_out=shapes.HOW_TO_DECLARE))
    return as_volumes(labels, options)


def _looks_one_hot(target: Tensor, options: Options) -> bool:
    """Whether (B, K, ...) holds three or more binary masks, two or more in use, that never overlap.

    A mask may be set to 255 as well as to 1, and a void pixel may hold another value in every mask.
    """
    if target.shape[1] < 3:
        return False
    # Real annotators nearly always fail on one pixel or on a few, which saves reading them all.
    if target.device.type == "cpu" and len(target) and differ_in_the_middle(target[0], options):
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


def differ_in_the_middle(stack: Tensor, options: Options) -> bool:
    """Whether (K, ...) maps give their middle pixel two labels other than 0, so that they are not binary masks."""
    middle = stack
    while middle.ndim > 1:
        middle = middle[:, middle.shape[1] // 2]
    return len(set(middle.tolist()) - {0, *options.ignore_index}) > 1
