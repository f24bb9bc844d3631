"""Logits that are smaller than their target, under `upsample=True`."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from epr_torch._options import Options


def can_upsample(shape: Sequence[int], dtype: torch.dtype, size: Sequence[int], options: Options) -> bool:
    """Whether a predicted image of this shape holds logits or probabilities, and is nowhere larger than `size`."""
    has_classes = len(shape) > len(size) and shape[0] > 1 and options.input_format != "objects"
    fits = all(0 < have <= want for have, want in zip(shape[-len(size) :], size, strict=True))
    return fits and dtype.is_floating_point and (has_classes or options.threshold is not None)


def upsampled(channels: Tensor, size: Sequence[int]) -> Tensor:
    """One image's (C, H, W) or (C, D, H, W) channels at that size, in float32 or wider."""
    mode, last = ("bilinear", torch.channels_last) if len(size) == 2 else ("trilinear", torch.channels_last_3d)
    # A slice of channels-last logits must become dense again, or it misses the kernel for that layout.
    layout = last if channels.stride(0) == 1 else torch.contiguous_format
    wide = channels[None].to(torch.promote_types(channels.dtype, torch.float32), memory_format=layout, copy=True)
    return interpolate(wide, tuple(size), mode=mode, align_corners=False)[0]
