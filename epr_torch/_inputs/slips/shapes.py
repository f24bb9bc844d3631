"""Slips that the shapes and the options show."""

import torch
from torch import Tensor

from epr_torch._inputs.labels import tensors_of
from epr_torch._inputs.shapes import HOW_TO_MOVE_CHANNELS, axes, looks_channel_last, shape
from epr_torch._inputs.slips.given import Given
from epr_torch._options import Options


def channel_last(given: Given) -> str | None:
    """Pictures as image readers give them, whose channels would be taken for their width."""
    name, images = ("preds", given.preds) if len(given.preds) else ("target", given.target)
    options = given.options
    if options.upsample and _fits_only_channel_last(given):
        return (
            f"`preds` has images of shape {shape(images[0])}, which look channel-last beside the target's "
            f"{shape(given.target[0])}. Move the classes in front of the image's axes with `movedim`."
        )
    for tensor in tensors_of(images):
        if looks_channel_last(tensor, options):
            return (
                f"`{name}` of shape {shape(tensor)} looks channel-last, but its last axes are read as "
                f"({axes(options)}). {HOW_TO_MOVE_CHANNELS}"
            )
    return None


def _fits_only_channel_last(given: Given) -> bool:
    """Whether logits are an even fraction of the target's size only if their classes come last."""
    dims = given.options.spatial_dims
    own, size = given.preds[0].shape, given.target[0].shape[-dims:]
    if len(own) != dims + 1 or not own[0]:
        return False
    last, first = ({want / have for want, have in zip(size, sides, strict=True)} for sides in (own[:-1], own[1:]))
    return len(last) == 1 < len(first)


def masks_as_images(given: Given) -> str | None:
    """Under "objects", one image's masks in a form that stands for a batch."""
    if given.options.input_format != "objects" or len(given.preds) < 2:
        return None
    sides, dims = (given.preds, given.target), given.options.spatial_dims
    single = all(isinstance(side, Tensor) and side.shape[1:-dims] == (1,) for side in sides)
    if single or any(all(image.ndim == dims and image.dtype == torch.bool for image in side) for side in sides):
        return taken_for_images(len(given.preds), given.options)
    return None


def taken_for_images(count: int, options: Options) -> str:
    """The message for masks that are scored as images."""
    return (
        f"The input is scored as {count} images, but it looks like {count} masks of one image. Pass each side "
        f"as a list with one (N, {axes(options)}) stack for each image."
    )
