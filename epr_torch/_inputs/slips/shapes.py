"""Slips that the shapes and the options show."""

import operator
from itertools import product

import torch
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._inputs.labels import image_shapes, tensors_of
from epr_torch._inputs.shapes import axes, how_to_move_channels, looks_channel_last, shape
from epr_torch._inputs.slips.given import Given
from epr_torch._inputs.values import NO_CLASS
from epr_torch._options import Options
from epr_torch._warnings import format_message, named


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
                f"({axes(options)}). {how_to_move_channels(tensor, options)}"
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


def letterboxed(given: Given) -> str | None:
    """Logits that no one stride takes to their target's size, give or take a pixel of their own."""
    dims = given.options.spatial_dims
    if not given.options.upsample or channel_last(given):
        return None
    for own, size in {(a[-dims:], b[-dims:]) for a, b in _shape_pairs(given)}:
        sides = list(zip(own, size, strict=True))
        # Networks for volumes often take a smaller stride along the depth.
        if dims == 3 and not any(want % have for have, want in sides):
            continue
        if any(want * (less - 1) > other * (have + 1) for have, want in sides for less, other in sides):
            return (
                f"`preds` of size {tuple(own)} has another aspect than its target of size {tuple(size)}, so "
                "upsample=True stretches it. If the image was padded, crop the padding from the logits first."
            )
    return None


def _shape_pairs(given: Given) -> list[tuple[torch.Size, torch.Size]]:
    sides = [image_shapes(side) for side in (given.preds, given.target)]
    return list(zip(*sides, strict=True) if len(sides[0]) == len(sides[1]) else product(*sides))


def no_pair_fits(given: Given) -> str | None:
    """A fixed window whose smallest step leaves the image along every axis."""
    options = given.options
    if options.pairs != "awps" or not (options.window or options.granularity):
        return None
    window, dims = Rule.of(options).fixed(), options.spatial_dims
    for size in (sizes[-dims:] for sizes in image_shapes(given.target)):
        if window and max(size) > 1 and all(map(operator.ge, window.steps[-dims:], size)):
            template = (
                "{option} is so large that no pair fits an image of size {size}, so it has no {what}. Lower it."
            )
            option, what = (
                "window" if options.window else "granularity",
                "loss" if given.where == "loss" else "score",
            )
            return format_message(template, option=named(option), size=tuple(size), what=what)
    return None


def no_such_channel(given: Given) -> str | None:
    """Under "one-hot", a label to ignore that no pixel can have."""
    options = given.options
    if options.input_format != "one-hot" or not given.ignores or NO_CLASS in options.ignore_index:
        return None
    counts = [sizes[0] for sizes in image_shapes(given.target) if len(sizes) > options.spatial_dims]
    if not counts or (given.file and counts == [1]):  # A file with one map is a label map.
        return None
    for label in given.ignores:
        if not 0 <= label < max(counts):
            template = "{wrong} names no channel of the one-hot target. For the pixels in no class, pass {right}."
            return format_message(
                template, wrong=named("ignore_index", label), right=named("ignore_index", NO_CLASS)
            )
    return None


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
