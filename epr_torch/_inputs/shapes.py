"""What is refused for its shape or its device, before any value is read."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from epr_torch._inputs.labels import Images, image_shapes, tensors_of
from epr_torch._inputs.resizing import can_upsample
from epr_torch._options import Options
from epr_torch._warnings import Message, format_message, named

HOW_TO_DECLARE = format_message(
    "Say what the masks are: {one_hot} for classes, {objects} or {annotators}.",
    one_hot=named("input_format", "one-hot"),
    objects=named("input_format", "objects"),
    annotators=named("input_format", "annotators"),
)
HOW_TO_REORDER = "The axes' order differs: transpose one side."
_FOR_OBJECTS = 'For one mask for each object, pass input_format="objects".'


def axes(options: Options) -> str:
    """The names of an image's own axes."""
    return "H, W" if options.spatial_dims == 2 else "D, H, W"


def way_out(tensor: Tensor, options: Options, usual: str) -> str:
    """The end of a refusal of this tensor's shape: the `usual` one, unless its channels seem to come last."""
    if looks_channel_last(tensor, options) or _looks_panoptic(tensor, options):
        return f"It looks channel-last. {how_to_move_channels(tensor, options)}"
    return usual


def or_volumes(options: Options) -> str:
    """The last choice of a way out, for a tensor with one axis too many."""
    return ", or pass spatial_dims=3 for volumes." if options.spatial_dims == 2 else "."


def how_to_move_channels(tensor: Tensor, options: Options) -> str:
    """The way out for a channel-last tensor, by what its last axis seems to hold."""
    if tensor.shape[-1] == 1:
        return "Drop the last axis."
    if _looks_panoptic(tensor, options):
        return (
            "If it is torchmetrics' panoptic form, make one id of class and instance: "
            "`x[..., 0].long() * 2**32 + x[..., 1]`."
        )
    if tensor.shape[-1] in (3, 4) and tensor.dtype == torch.uint8 and options.input_format == "index":
        return "If it is a picture, turn colours into labels, as `epr_torch.io.read_labels` does for a file."
    return "Move the last axis in front of the image's axes with `movedim`."


def _looks_panoptic(tensor: Tensor, options: Options) -> bool:
    are_integers = not tensor.is_floating_point() and tensor.dtype != torch.bool
    has_pairs = tensor.ndim > options.spatial_dims and tensor.shape[-1] == 2 < tensor.shape[-2]
    return are_integers and has_pairs and options.input_format == "index"


def is_transposed(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two sizes that differ have the same sides."""
    return sorted(first) == sorted(second)


def looks_channel_last(tensor: Tensor, options: Options) -> bool:
    """Whether the last axis is as short as a picture's channels, after axes that are as long as a picture's."""
    if tensor.ndim <= options.spatial_dims:
        return False
    *sides, channels = tensor.shape[-options.spatial_dims - 1 :]
    if options.input_format == "objects" and 0 < 8 * channels <= min(sides):  # As pycocotools decodes masks.
        return True
    return 1 <= channels <= 4 and min(sides) >= max(8, 2 * channels + 1)


def check_preds(preds: Images, options: Options) -> None:
    """Refuse predictions that are neither a batch nor a list of images."""
    own, dims = axes(options), options.spatial_dims
    if isinstance(preds, list):
        for image in preds:
            if image.ndim - dims not in (0, 1):
                raise ValueError(
                    f"Each item of a `preds` list must be ({own}) labels or (C, {own}) class scores, got "
                    f"{describe(preds)}. {way_out(image, options, _how_to_unpack(preds, options))}"
                )
    elif preds.ndim - dims not in (1, 2):
        usual = "`rand_index` takes labelings of any shape."
        if preds.ndim == dims + 3:
            usual = f"Of stacked heads for deep supervision, take `preds[:, 0]`{or_volumes(options)}"
        raise ValueError(
            f"`preds` must be ({own}), (B, {own}), (B, C, {own}) or a list of images, got shape {shape(preds)}. "
            + way_out(preds, options, usual)
        )


def _how_to_unpack(preds: list[Tensor], options: Options) -> str:
    shapes = {image.shape[1:] for image in preds}
    if {sizes[: -options.spatial_dims] for sizes in shapes} == {(1,)}:
        return _FOR_OBJECTS
    if len(shapes) == 1:
        return f"Join batches with torch.cat{or_volumes(options)}"
    return f"Of a model's whole output, take the final logits{or_volumes(options)}"


def check_target(target: Images, options: Options) -> None:
    """Refuse annotations that are neither a batch nor a list of images, or hold an empty image."""
    dims = options.spatial_dims
    for sizes in image_shapes(target):
        if len(sizes) - dims not in (0, 1):
            own, usual = axes(options), "For one image, add the batch axis: `preds[None]`, `target[None]`."
            if len(sizes) > dims:
                usual = f'Declare object masks with input_format="objects"{or_volumes(options)}'
            raise ValueError(
                f"`target` must be (B, {own}), (B, K, {own}) for K annotators, or a list of such images, got "
                f"{describe(target)}. {way_out(tensors_of(target)[0], options, usual)}"
            )
        # torch.empty(0, 0, 0) is still an empty batch.
        if 0 in sizes[-dims:] and len(target):
            raise ValueError(
                f"Each image needs one pixel or more, but `target` has {describe(target)}. Leave empty ones out."
            )
        if 0 in sizes[:-dims] and options.input_format != "objects":
            raise ValueError(
                f"Each image needs one annotator or more, but `target` has {describe(target)}. {_FOR_OBJECTS}"
            )


def check_match(preds: Images, target: Images, options: Options) -> None:
    """Refuse sides that differ in their number of images, in an image's size, or in their device."""
    dims = options.spatial_dims
    if len(preds) != len(target):
        usual = "Give both sides a batch axis."
        if all(len(sizes) == dims for side in (preds, target) for sizes in image_shapes(side)):
            usual = 'If they are the masks of one image, pass input_format="objects".'
        raise ValueError(
            f"`preds` and `target` must hold the same number of images, got {len(preds)} ({describe(preds)}) "
            f"and {len(target)} ({describe(target)}). {usual}"
        )
    both = isinstance(preds, Tensor) and isinstance(target, Tensor)
    pairs: Any = [(preds, target)] if both else zip(preds, target, strict=True)
    devices = set()
    for i, (image, annotations) in enumerate(pairs):
        if image.shape[-dims:] != annotations.shape[-dims:]:
            small = can_upsample(image.shape[both:], image.dtype, annotations.shape[-dims:], options)
            if not (small and options.upsample):
                sides = "height and width" if dims == 2 else "depth, height and width"
                raise ValueError(
                    f"`preds` and `target` must have the same {sides} in their last axes, got shapes "
                    f"{shape(image)} and {shape(annotations)}{'' if both else f' for image {i}'}. "
                    + _how_to_match(image, annotations, small, options)
                )
        devices |= {image.device, annotations.device}
    if len(devices) > 1:
        raise ValueError(
            f"`preds` and `target` must be on one device, got {' and '.join(sorted(map(str, devices)))}. "
            "Move one with `.to(device)`."
        )


def _how_to_match(preds: Tensor, target: Tensor, small: bool, options: Options) -> str:
    if is_transposed(preds.shape[-options.spatial_dims :], target.shape[-options.spatial_dims :]):
        return HOW_TO_REORDER
    for name, side in (("preds", preds), ("target", target)):
        if looks_channel_last(side, options) or _looks_panoptic(side, options):
            return f"`{name}` looks channel-last. {how_to_move_channels(side, options)}"
    if small:
        return "Enlarge the logits with F.interpolate, as a metric does if you pass upsample=True."
    reason = "upsample=True only enlarges class scores, so resize" if options.upsample else "Resize"
    return f"{reason} the prediction first, labels and masks by nearest neighbour."


def check_declared(preds: Images, target: Images, options: Options) -> None:
    """Refuse shapes that `input_format` leaves open to two readings."""
    if isinstance(preds, list):
        for image, annotations in zip(preds, target, strict=True):
            if image.ndim > options.spatial_dims:
                check_declared(image[None], annotations[None], options)
        return
    has_channels = preds.ndim == options.spatial_dims + 2
    is_batch = isinstance(target, Tensor) and target.ndim == preds.ndim
    if options.input_format == "one-hot" and is_batch and not has_channels:
        raise ValueError(
            f'With input_format="one-hot" the classes come after a batch axis, (B, C, {axes(options)}), but '
            f"`preds` and `target` have shape {shape(preds)}. Add that axis with `[None]`."
        )
    is_open = options.input_format == "index" and has_channels and preds.shape[1] > 1
    if is_open and {sizes[: -options.spatial_dims] for sizes in image_shapes(target)} == {preds.shape[1:2]}:
        raise ValueError(
            f"`preds` of shape {shape(preds)} and `target` have the same number of channels, which is "
            f"ambiguous. {way_out(preds, options, HOW_TO_DECLARE.removesuffix('.') + or_volumes(options))}"
        )


def shape(tensor: Tensor) -> tuple[int, ...]:
    """The shape, as a message shows it."""
    return tuple(tensor.shape)


def about(name: str, tensor: Tensor, template: str, **values: Any) -> Message:
    """A message whose subject is that input. On the command line, the input is a file."""
    subject = format_message("`{name}` of shape {shape}", "the file", name=name, shape=shape(tensor))
    return format_message("{subject} " + template, subject=subject, **values)


def describe(images: Images) -> str:
    """The shape of a batch, or the first shapes of a list."""
    if isinstance(images, Tensor):
        return f"shape {shape(images)}"
    shapes = [str(shape(image)) for image in images]
    return f"a list of shapes [{', '.join(shapes[:6])}{', ...' if len(shapes) > 6 else ''}]"
