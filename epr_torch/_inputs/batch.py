"""A metric's input as label maps or class scores beside (K, D, H, W) annotations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._inputs import mistakes, objects, shapes, values
from epr_torch._inputs.labels import Images
from epr_torch._inputs.tensors import Array, Maps, as_images, as_tensor
from epr_torch._options import Options
from epr_torch._warnings import warn_once


class Batch(NamedTuple):
    """Checked images, all on one device."""

    preds: Images
    """Each image's integer (D, H, W) labels, or floating (C, D, H, W) class scores that a back end will label.

    Under `upsample`, the class scores may still be smaller than the target.
    """
    target: Images
    """Each image's integer (K, D, H, W) annotations."""
    device: torch.device


def read_batch(preds: Maps, target: Maps, options: Options, warned: set[str] | None = None) -> Batch:
    """Check a metric's input, and put it in the one form. An object passes what it has `warned` of."""
    maps, annotations = as_images("preds", preds), as_images("target", target)
    if options.input_format == "objects":
        maps, annotations = objects.as_batches(maps, annotations, options)
    elif isinstance(maps, Tensor) and maps.ndim == options.spatial_dims:
        maps, annotations = maps[None], _of_one_image(annotations, options)
    shapes.check_preds(maps, options)
    planes = read_target(annotations, maps, options)
    if isinstance(maps, list) or (options.upsample and isinstance(planes, list) and planes):
        predictions = [_prediction(image[None], own, options)[0] for image, own in zip(maps, planes, strict=True)]
        batch = Batch(predictions, planes, maps[0].device if predictions else torch.device("cpu"))
    else:
        batch = Batch(
            _prediction(maps, planes if isinstance(planes, Tensor) else maps, options), planes, maps.device
        )

    found = mistakes.channel_last("preds", maps, options)
    if len(maps) and batch.device.type != "meta" and mistakes.may_read_values(warned, options):
        found |= mistakes.one_hot_batch(annotations, options)
    warn_once(found, warned)
    return batch


def read_target(target: Images, preds: Images, options: Options) -> Images:
    """Check a target against its batch of predictions, and turn it into (K, D, H, W) label maps."""
    if options.input_format == "objects":
        target = objects.without_channel("target", target, options)
    shapes.check_target(target, options)
    shapes.check_match(preds, target, options)
    shapes.check_declared(preds, target, options)
    return _annotations(target, options)


def read_lone_target(target: Maps, options: Options) -> Images:
    """The same for a target that has no prediction beside it: one map, or a batch."""
    images = as_images("target", target)
    if isinstance(images, Tensor) and images.ndim == options.spatial_dims:
        images = images[None]
    shapes.check_target(images, options)
    planes = _annotations(images, options)
    warn_once(mistakes.channel_last("target", images, options))
    return planes


def read_labelings(a: Array | Sequence[int], b: Array | Sequence[int]) -> Batch:
    """Two labelings of any one shape, as one image of a single row. Without a point, the batch is empty."""
    first, second = (
        values.as_labels(name, as_tensor(name, np.array(value) if isinstance(value, Sequence) else value), True)
        for name, value in (("a", a), ("b", b))
    )
    if first.shape != second.shape or first.device != second.device:
        raise ValueError(
            "`a` and `b` must label the same points, in one shape and on one device, got "
            f"{shapes.shape(first)} on {first.device} and {shapes.shape(second)} on {second.device}."
        )
    if not first.numel():
        return Batch([], [], first.device)
    return Batch(first.reshape(1, 1, 1, -1), second.reshape(1, 1, 1, 1, -1), first.device)


def as_volumes(images: Tensor, options: Options) -> Tensor:
    """A view in which 2-D images have a depth of 1."""
    return images.unsqueeze(-3) if options.spatial_dims == 2 else images


def _of_one_image(target: Images, options: Options) -> Images:
    """The target beside a prediction without a batch axis, as a batch of one."""
    if isinstance(target, Tensor):
        return target[None] if target.ndim - options.spatial_dims in (0, 1) else target
    if len(target) > 1 and len({(plane.shape, plane.device) for plane in target}) == 1:
        mixed = len({plane.dtype for plane in target}) > 1
        # Stacking would promote mixed dtypes, and a float32 cannot tell large ids apart.
        planes = [values.as_labels("target", plane, True).long() for plane in target] if mixed else target
        return torch.stack(planes)[None] if target[0].ndim == options.spatial_dims else target
    return target


def _annotations(target: Images, options: Options) -> Images:
    if isinstance(target, list):
        return [_annotations(image[None], options)[0] for image in target]
    if options.input_format == "objects" and target.ndim == options.spatial_dims + 2:
        target = objects.label_maps("target", target, target.shape[2:], None, options.validate_args)
    labels = values.as_labels("target", target, options.validate_args)
    if labels.ndim == options.spatial_dims + 1:
        labels = labels[:, None]
    elif options.input_format == "one-hot":
        labels = values.from_one_hot("target", labels, options)[:, None]
    elif options.input_format == "index" and options.validate_args and values.looks_one_hot(labels, options):
        template = "holds binary masks that never overlap, so it looks one-hot, not like {k} annotators. {way_out}"
        raise ValueError(
            shapes.about("target", target, template, k=target.shape[1], way_out=shapes.HOW_TO_DECLARE)
        )
    return as_volumes(labels, options)


def _prediction(preds: Tensor, target: Tensor, options: Options) -> Tensor:
    """Labels or class scores from a batch of predictions. Of `target`, only the size counts."""
    has_channels, size = preds.ndim == options.spatial_dims + 2, target.shape[-options.spatial_dims :]
    if has_channels and options.input_format == "objects":
        labels = objects.label_maps("preds", preds, size, options.threshold, options.validate_args)
        return as_volumes(labels, options)
    if has_channels and preds.shape[1] != 1:
        return as_volumes(_from_channels(preds, size, options), options)
    if options.threshold is not None and preds.is_floating_point():
        return as_volumes(preds if has_channels else preds[:, None], options)
    if options.threshold is not None:
        labels = values.above(preds, options.threshold)
    else:
        labels = values.as_labels("preds", preds, options.validate_args)
        if has_channels and options.input_format == "one-hot":
            labels = values.from_one_hot("preds", labels, options)[:, None]
    return as_volumes(labels[:, 0] if has_channels else labels, options)


def _from_channels(preds: Tensor, size: Sequence[int], options: Options) -> Tensor:
    """Class scores as they are, and one-hot planes as labels."""
    one_hot = options.input_format == "one-hot"
    if preds.shape[1] == 0:
        raise ValueError(f"`preds` needs at least one channel, got shape {shapes.shape(preds)}.")
    if options.threshold is not None:
        raise ValueError(
            f"`threshold` is for one channel, but `preds` of shape {shapes.shape(preds)} has {preds.shape[1]}. "
            f"Leave it out to take each pixel's highest class.{shapes.other_readings(preds, options)}"
        )
    if preds.is_floating_point():
        if one_hot and preds.shape[2:] == size:
            return values.from_floating_planes(preds, options)
        if one_hot and options.validate_args:
            values.check_one_class_each(preds)
        return preds
    if not one_hot:
        raise ValueError(
            f"`preds` of shape {shapes.shape(preds)} holds {preds.dtype}, so it is neither class scores, which "
            'are floating, nor one label map per image. Pass input_format="one-hot" if its planes are classes.'
            f"{shapes.other_readings(preds, options)}"
        )
    return values.from_one_hot("preds", values.as_labels("preds", preds, options.validate_args), options)
