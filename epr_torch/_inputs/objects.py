"""Object masks as label maps, under `input_format="objects"`. A stack is one image's (N, H, W) masks."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import torch
from torch import Tensor

from epr_torch._inputs import values
from epr_torch._inputs.labels import Images, as_signed
from epr_torch._inputs.resizing import upsampled
from epr_torch._inputs.shapes import axes, describe, or_volumes, shape, way_out
from epr_torch._options import Options

# How many mask pixels are read at a time: what a CPU's cache holds, or enough to keep a GPU busy.
_CHUNK_ON_CPU, _CHUNK_ELSEWHERE = 2**20, 2**24


def as_batches(preds: Images, target: Images, options: Options) -> tuple[Images, Images]:
    """Both sides with a batch axis, or as lists."""
    own, dims = axes(options), options.spatial_dims
    for name, side in (("preds", preds), ("target", target)):
        if isinstance(side, Tensor) and side.ndim == dims + 3:
            usual = f"For SAM, score what `post_process_masks` returns{or_volumes(options)}"
            raise ValueError(
                f"`{name}` of shape {shape(side)} has too many axes for a batch of (N, {own}) masks. "
                + way_out(side, options, usual)
            )
    extra = {side.ndim - dims if isinstance(side, Tensor) else None for side in (preds, target)}
    if isinstance(preds, Tensor) and isinstance(target, Tensor) and extra <= {0, 1}:
        return preds[None], target[None]
    single = any(
        isinstance(side, Tensor) and side.ndim == dims + 2 and side.shape[1] == 1 for side in (preds, target)
    )
    if 0 in extra or (extra == {1, 2} and single) or len(preds) != len(target):
        raise ValueError(
            f"Cannot tell which masks belong to which image: `preds` has {describe(preds)}, and `target` has "
            f"{describe(target)}. Put each side in a list with one stack or label map for each image."
        )
    return without_channel("preds", preds, options), target


def without_channel(name: str, images: Images, options: Options) -> Images:
    """A list's (N, 1, H, W) stacks as (N, H, W)."""
    if isinstance(images, Tensor):
        return images
    for i, image in enumerate(images):
        if image.ndim < options.spatial_dims:
            raise ValueError(
                f"`{name}[{i}]` of shape {shape(image)} is neither a label map nor a stack of masks. For an image "
                f"without objects, pass a stack of shape (0, {axes(options)})."
            )
        if image.ndim == options.spatial_dims + 2 and image.shape[1] != 1:
            raise ValueError(
                f"`{name}[{i}]` of shape {shape(image)} holds {image.shape[1]} masks for each object. Keep one, "
                "as SAM does with multimask_output=False."
            )
    return [image[:, 0] if image.ndim == options.spatial_dims + 2 else image for image in images]


def label_maps(name: str, stacks: Tensor, size: Sequence[int], threshold: float | None, validate: bool) -> Tensor:
    """A label map of that size for each stack: n + 1 for the smallest mask n that holds a pixel, else 0."""
    count = stacks.shape[1]
    dtype = torch.uint8 if count < 2**8 else torch.int16 if count < 2**15 else torch.int32
    labels = stacks.new_zeros(len(stacks), *size, dtype=dtype)
    if not count or not labels.numel():
        return labels
    chunk = _CHUNK_ON_CPU if stacks.device.type == "cpu" else _CHUNK_ELSEWHERE
    step = max(1, chunk // labels[0].numel())
    if validate and stacks.dtype != torch.bool:
        _check(name, stacks, step, threshold)
    for stack, out in zip(stacks, labels, strict=True):
        # Small results that outlive their chunk would fragment the heap, so they go into one tensor.
        areas = stack.new_empty(count, dtype=torch.int64)
        for masks, area in zip(_binary(stack, step, size, threshold), areas.split(step), strict=True):
            area.copy_(_areas(masks))
        # The smallest mask gets the highest rank, so each pixel takes the highest rank that covers it.
        by_rank = areas.argsort(stable=True).flip(0)
        ranks = (by_rank.argsort() + 1).to(dtype).view(-1, *[1] * len(size))
        for masks, rank in zip(_binary(stack, step, size, threshold), ranks.split(step), strict=True):
            ranked = masks * rank
            torch.maximum(out, ranked[0] if len(ranked) == 1 else ranked.amax(0), out=out)
        label_of_rank = torch.cat([by_rank.new_zeros(1), by_rank + 1]).to(dtype)
        out.copy_(label_of_rank.index_select(0, out.flatten().int()).view_as(out))
    return labels


def _binary(stack: Tensor, step: int, size: Sequence[int], threshold: float | None) -> Iterator[Tensor]:
    """The masks as bytes of 0 and 1, `step` at a time, so that memory does not grow with their number."""
    scratch = stack.new_empty(0, dtype=torch.uint8)
    for masks in stack.split(step):
        if threshold is not None:
            yield values.above(masks if masks.shape[1:] == size else upsampled(masks, size, scratch), threshold)
        elif masks.element_size() == 1:
            yield masks.view(torch.uint8).clamp(max=1)  # Pillow stores True as 255.
        else:
            yield masks.bool().view(torch.uint8)


def _areas(masks: Tensor) -> Tensor:
    if masks.device.type == "cpu":  # PyTorch would widen every byte before it adds them.
        return torch.tensor([np.count_nonzero(mask) for mask in masks.numpy()], device="cpu")
    return masks.flatten(1).sum(1)


def _check(name: str, stacks: Tensor, step: int, threshold: float | None) -> None:
    """Refuse NaN, and without a threshold any mask that is not 0 and one whole number. It waits once."""
    chunks = [masks for stack in stacks for masks in stack.split(step)]
    if threshold is None and reduce(torch.logical_and, map(_is_binary, chunks)):
        return
    if stacks.is_floating_point() and reduce(torch.maximum, map(torch.amax, chunks)).isnan():
        raise values.nan_refusal(name)
    if threshold is not None:
        return
    if stacks.is_floating_point() and any(masks.frac().any() for masks in chunks):
        how = "Threshold them, as in `masks > 0.5`."
        if name == "preds":
            how = "Pass threshold=0.5 (0.0 for logits), or the `argmax` if they are class scores."
        raise ValueError(f"The object masks in `{name}` hold fractional values. {how}")
    raise ValueError(
        f"Each object mask must hold 0 and one other value, but a mask in `{name}` holds more. Pass a label map "
        "instead, which can also mark unlabelled pixels."
    )


def _is_binary(masks: Tensor) -> Tensor:
    if masks.element_size() == 1:  # As COCO's are. Subtracting 1 wraps 0 around, out of the minimum's way.
        flat = masks.view(torch.uint8).flatten(1)
        return ((flat - 1).amin(1) + 1 == flat.amax(1)).all()
    flat = (masks if masks.is_floating_point() else as_signed(masks)[0]).flatten(1)
    # A mask's one value is its lowest or its highest, and the other of the two is 0 unless the mask is full.
    low, high = flat.amin(1, keepdim=True), flat.amax(1, keepdim=True)
    value = torch.where(high == 0, low, high)
    binary = ((flat == 0) | (flat == value)).view(torch.uint8).amin().bool()
    return binary & (value.frac() == 0).all() if masks.is_floating_point() else binary
