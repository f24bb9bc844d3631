"""Logits that are smaller than their target, under `upsample=True`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from epr_torch._options import Options


def can_upsample(shape: Sequence[int], dtype: torch.dtype, size: Sequence[int], options: Options) -> bool:
    """Whether a predicted image of this shape holds logits or probabilities, and is nowhere larger than `size`."""
    has_classes = len(shape) > len(size) and shape[0] > 1 and options.input_format != "objects"
    fits = all(0 < have <= want for have, want in zip(shape[-len(size) :], size, strict=True))
    return fits and dtype.is_floating_point and (has_classes or options.threshold is not None)


def upsampled(channels: Tensor, size: Sequence[int], scratch: Tensor) -> Tensor:
    """One image's (C, H, W) or (C, D, H, W) channels at that size, in float32 or wider.

    The result lives in the bytes of `scratch`, which grows as needed. Fresh memory for each call would fragment
    the heap, so this calls the operators behind `F.interpolate`, which take an `out`.
    """
    count, dtype = len(channels), torch.promote_types(channels.dtype, torch.float32)
    needed = count * math.prod(size) * dtype.itemsize
    if len(scratch) < needed:
        scratch.set_(scratch.new_empty(needed).untyped_storage())  # `resize_` fails once NumPy has seen it.
    memory = scratch[:needed].view(dtype)
    # Channels-last logits stay so, since that layout has a faster kernel.
    if channels.stride(0) == 1:
        small = channels.movedim(0, -1)[None].to(dtype).contiguous().movedim(-1, 1)
        out = memory.view(1, *size, count).movedim(-1, 1)
    else:
        small, out = channels[None].to(dtype).contiguous(), memory.view(1, count, *size)
    resize = torch.ops.aten.upsample_bilinear2d if len(size) == 2 else torch.ops.aten.upsample_trilinear3d
    resize.out(small, list(size), False, out=out)
    return out[0]
