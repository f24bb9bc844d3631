"""A metric's input as label maps or class scores beside (K, D, H, W) annotations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._inputs import objects, shapes, slips, values
from epr_torch._inputs.annotations import as_annotations, as_volumes
from epr_torch._inputs.labels import Images
from epr_torch._inputs.slips.given import Given, Memory
from epr_torch._inputs.tensors import Array, Maps, as_images, as_tensor
from epr_torch._options import Options, parse_options


class Batch(NamedTuple):
    """Checked images, all on one device."""

    preds: Images
    """Each image's integer (D, H, W) labels, or floating (C, D, H, W) class scores that a back end will label.

    Under `upsample`, the class scores may still be smaller than the target.
    """
    target: Images
    """Each image's integer (K, D, H, W) annotations."""
    device: torch.device


def read_batch(preds: Maps, target: Maps, options: Options, memory: Memory | None = None) -> Batch:
    """Check a metric's input, and put it in the one form. A `Metric` passes its `memory`."""
    if memory and isinstance(preds, Tensor) and isinstance(target, Tensor) and memory.is_routine(preds, target):
        if preds.is_floating_point():
            preds = preds.detach()
            slips.watch(preds, target, options, memory)
        return Batch(as_volumes(preds, options), as_volumes(target.unsqueeze(1), options), preds.device)

    maps, labels = as_images("preds", preds), as_images("target", target)
    if options.input_format == "objects":
        maps, labels = objects.as_batches(maps, labels, options)
    elif isinstance(maps, Tensor) and maps.ndim == options.spatial_dims:
        maps, labels = maps[None], _of_one_image(labels, options)
    shapes.check_preds(maps, options)
    annotations = read_target(labels, maps, options)
    if isinstance(maps, list) or (options.upsample and isinstance(annotations, list) and annotations):
        pairs = zip(maps, annotations, strict=True)
        predictions = [_prediction(image[None], own, options)[0] for image, own in pairs]
        batch = Batch(predictions, annotations, maps[0].device if predictions else torch.device("cpu"))
    else:
        sized = annotations if isinstance(annotations, Tensor) else maps
        batch = Batch(_prediction(maps, sized, options), annotations, maps.device)
    given = Given("metric", maps, labels, options, memory or Memory())
    slips.warn_of(given, slips.next_batch(given, in_module=memory is not None))
    return batch


def read_target(target: Images, preds: Images, options: Options) -> Images:
    """Check a target against its batch of predictions, and turn it into (K, D, H, W) label maps."""
    if options.input_format == "objects":
        target = objects.without_channel("target", target, options)
    shapes.check_target(target, options)
    shapes.check_match(preds, target, options)
    shapes.check_declared(preds, target, options)
    return as_annotations(target, options)


def read_lone_target(target: Maps, options: Options) -> Images:
    """The same for a target that has no prediction beside it: one map, or a batch."""
    images = as_images("target", target)
    if isinstance(images, Tensor) and images.ndim == options.spatial_dims:
        images = images[None]
    shapes.check_target(images, options)
    annotations = as_annotations(images, options)
    slips.warn_of(Given("metric", [], images, options), {"shapes", "floats"})
    return annotations


def read_labelings(a: Array | Sequence[int], b: Array | Sequence[int]) -> Batch:
    """Two labelings of any one shape, as one image of a single row. Without a point, the batch is empty."""
    sides = {
        name: as_tensor(name, np.array(side) if isinstance(side, Sequence) else side)
        for name, side in (("a", a), ("b", b))
    }
    first, second = (values.as_labels(name, side, True) for name, side in sides.items())
    if first.shape != second.shape or first.device != second.device:
        raise ValueError(
            "`a` and `b` must label the same points, in one shape and on one device, got "
            f"{shapes.shape(first)} on {first.device} and {shapes.shape(second)} on {second.device}."
        )
    if not first.numel():
        return Batch([], [], first.device)
    rows = [side.reshape(1, 1, -1) for side in sides.values()]
    slips.warn_of(Given("metric", rows[0], rows[1], parse_options(), names=("a", "b")), {"floats"})
    return Batch(first.reshape(1, 1, 1, -1), second.reshape(1, 1, 1, 1, -1), first.device)


def _of_one_image(target: Images, options: Options) -> Images:
    """The target beside a prediction without a batch axis, as a batch of one."""
    if isinstance(target, Tensor):
        return target[None] if target.ndim - options.spatial_dims in (0, 1) else target
    alike = len(target) > 1 and len({(one.shape, one.device) for one in target}) == 1
    if not alike or target[0].ndim != options.spatial_dims:
        return target
    if len({one.dtype for one in target}) == 1:
        return torch.stack(target)[None]
    # Stacking would promote mixed dtypes, and a float32 cannot tell large ids apart.
    maps = [values.as_labels("target", one, True).long() for one in target]
    slips.warn_of(Given("metric", [], target, options), {"floats"})
    return torch.stack(maps)[None]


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
    """Class scores as they are, and one-hot masks as labels."""
    one_hot = options.input_format == "one-hot"
    if preds.shape[1] == 0:
        raise ValueError(
            f"`preds` needs at least one channel, got shape {shapes.shape(preds)}. For object masks, of which "
            'there may be none, pass input_format="objects".'
        )
    if options.threshold is not None:
        usual = 'Leave it out for class scores, or declare object masks with input_format="objects".'
        raise ValueError(
            f"`threshold` is for one channel, but `preds` of shape {shapes.shape(preds)} has {preds.shape[1]}. "
            + shapes.way_out(preds, options, usual)
        )
    if preds.is_floating_point():
        if one_hot and preds.shape[2:] == size:
            return values.from_floating_one_hot(preds, options)
        if one_hot and options.validate_args and values.are_loose_masks(preds):
            raise ValueError(
                f"`preds` of shape {shapes.shape(preds)} holds masks with gaps or overlaps, but upsample=True "
                "needs class scores. Resize the masks by nearest neighbour."
            )
        return preds
    if not one_hot:
        usual = f'Declare masks with input_format="one-hot" or input_format="objects"{shapes.or_volumes(options)}'
        raise ValueError(
            f"`preds` of shape {shapes.shape(preds)} holds {preds.dtype}, so it is neither class scores (floats) "
            f"nor one label map for each image. {shapes.way_out(preds, options, usual)}"
        )
    return values.from_one_hot("preds", preds.byte() if preds.dtype == torch.bool else preds, options)
