"""What is refused for its shape or its device, before any value is read."""

from typing import Any

from torch import Tensor

from epr_torch._inputs.labels import Images
from epr_torch._inputs.resizing import can_upsample
from epr_torch._options import Options
from epr_torch._warnings import Message, format_message, named

HOW_TO_DECLARE = format_message(
    "Pass {one_hot} if each mask is a class, {objects} if each is an object (as SAM and COCO give them), or "
    "{annotators} if each is another annotator's segmentation of the whole image.",
    one_hot=named("input_format", "one-hot"),
    objects=named("input_format", "objects"),
    annotators=named("input_format", "annotators"),
)
_UPSAMPLE = "A metric resizes logits for you if you pass upsample=True. For the loss, use F.interpolate first."
_RESIZE = (
    "Resize the prediction first: logits with F.interpolate, labels and masks by nearest neighbour. A metric's "
    "upsample=True only enlarges class scores, or floating masks that have a `threshold`."
)
HOW_TO_MOVE_CHANNELS = (
    "Drop a last axis of one channel, move classes or objects in front of the image's axes (`movedim`), and "
    "turn colours into labels (`epr_torch.io.read_labels` does, for files)."
)


def axes(options: Options) -> str:
    """The names of an image's own axes."""
    return "H, W" if options.spatial_dims == 2 else "D, H, W"


def other_readings(tensor: Tensor, options: Options) -> str:
    """The end of a refusal: what else a tensor with too many axes may be."""
    volumes = " For volumes, pass spatial_dims=3." if options.spatial_dims == 2 else ""
    return (
        f" It looks channel-last. {HOW_TO_MOVE_CHANNELS}{volumes}"
        if looks_channel_last(tensor, options)
        else volumes
    )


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
                    f"{describe(preds)}. If that is a model's whole output, such as its heads for deep "
                    "supervision, pass the one that holds the final logits. If they are batches, join them with "
                    f'torch.cat. For (N, 1, {own}) object masks, pass input_format="objects".'
                    f"{other_readings(image, options)}"
                )
    elif preds.ndim - dims not in (1, 2):
        heads = " If it stacks heads for deep supervision, as DynUNet does, pass `preds[:, 0]`."
        raise ValueError(
            f"`preds` must be ({own}), (B, {own}), (B, C, {own}) or a list of images, got shape {shape(preds)}. "
            f"`rand_index` takes labelings of any shape.{other_readings(preds, options)}"
            + (heads if preds.ndim == dims + 3 else "")
        )


def check_target(target: Images, options: Options) -> None:
    """Refuse annotations that are neither a batch nor a list of images, or hold an empty image."""
    own, dims = axes(options), options.spatial_dims
    shapes = [image.shape for image in target] if isinstance(target, list) else [target.shape[1:]]
    if any(len(sizes) - dims not in (0, 1) for sizes in shapes):
        raise ValueError(
            f"`target` must be (B, {own}), (B, K, {own}) for K annotators, or a list of ({own}) or (K, {own}) "
            f"maps, got {describe(target)}. For one image, add the batch axis to both sides: `preds[None]`, "
            f'`target[None]`. For a list of (N, 1, {own}) object masks, pass input_format="objects".'
            f"{other_readings(target[0] if isinstance(target, list) else target, options)}"
        )
    if options.input_format == "objects":  # An image may hold no object.
        shapes = [sizes[-dims:] for sizes in shapes]
    # torch.empty(0, 0, 0) is still an empty batch.
    if any(0 in (sizes if len(target) else sizes[:-dims]) for sizes in shapes):
        raise ValueError(
            f"Each image needs at least one pixel and one annotator, but `target` has {describe(target)}. "
            'Leave empty images out of the batch. With input_format="objects", an image may hold no mask.'
        )


def check_match(preds: Images, target: Images, options: Options) -> None:
    """Refuse sides that differ in their number of images, in an image's size, or in their device."""
    own, dims = axes(options), options.spatial_dims
    if len(preds) != len(target):
        raise ValueError(
            f"`preds` and `target` must hold the same number of images, got {len(preds)} "
            f"({describe(preds)}) and {len(target)} ({describe(target)}). For one image with K "
            f"annotators, pass ({own}) and (K, {own}), or (1, {own}) and (1, K, {own}). For one mask "
            'per object, pass input_format="objects".'
        )
    both = isinstance(preds, Tensor) and isinstance(target, Tensor)
    pairs: Any = [(preds, target)] if both else zip(preds, target, strict=True)
    devices, sides = set(), "height and width" if dims == 2 else "depth, height and width"
    for i, (image, annotations) in enumerate(pairs):
        if image.shape[-dims:] != annotations.shape[-dims:]:
            small = can_upsample(image.shape[both:], image.dtype, annotations.shape[-dims:], options)
            if not (small and options.upsample):
                raise ValueError(
                    f"`preds` and `target` must have the same {sides} in their "
                    f"last axes, got shapes {shape(image)} and {shape(annotations)}"
                    f"{'' if both else f' for image {i}'}. {_resizing(image, annotations, small, options)}"
                )
        devices |= {image.device, annotations.device}
    if len(devices) > 1:
        raise ValueError(
            f"`preds` and `target` must be on one device, got {' and '.join(sorted(map(str, devices)))}. "
            "Move them with `.to(device)`; NumPy arrays count as on the CPU."
        )


def _resizing(preds: Tensor, target: Tensor, small: bool, options: Options) -> str:
    if looks_channel_last(preds, options) or looks_channel_last(target, options):
        return f"One of them looks channel-last. {HOW_TO_MOVE_CHANNELS}"
    return _UPSAMPLE if small else _RESIZE


def check_declared(preds: Images, target: Images, options: Options) -> None:
    """Refuse shapes that `input_format` leaves open to two readings."""
    if isinstance(preds, list):
        for image, annotations in zip(preds, target, strict=True):
            if image.ndim > options.spatial_dims:
                check_declared(image[None], annotations[None], options)
        return
    has_channels = preds.ndim == options.spatial_dims + 2
    if options.input_format == "one-hot":
        if not has_channels and isinstance(target, Tensor) and target.ndim == preds.ndim:
            raise ValueError(
                f'With input_format="one-hot" the classes come after a batch axis, (B, C, {axes(options)}), but '
                f"`preds` and `target` have shape {shape(target)}. Use `[None]` on one image's masks, or "
                'input_format="index" for a batch of label maps.'
            )
    elif options.input_format == "index" and has_channels and preds.shape[1] > 1:
        shapes = {image.shape for image in target} if isinstance(target, list) else {target.shape[1:]}
        if {sizes[: -options.spatial_dims] for sizes in shapes} == {preds.shape[1:2]}:
            raise ValueError(
                f"`preds` of shape {shape(preds)} and `target` have the same number of channels, so they could be "
                f"one-hot or multilabel. {HOW_TO_DECLARE} Multilabel masks are not supported."
                f"{other_readings(preds, options)}"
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
