"""Floats on their way into and out of a kernel. bfloat16 goes by its bits: before sm_80 it has no conversions."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def strides(preds: Tensor) -> dict[str, Any]:
    """The arguments that describe (B, C, D, H, W) class scores. With CHANNELS_LAST, threads share a pixel."""
    names = "per_image", "per_class", "per_slice", "per_row", "per_column"
    return dict(zip(names, preds.stride(), strict=True)) | {"CHANNELS_LAST": preds.stride(1) == 1}


@triton.jit
def first_classes(
    image: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    per_image: tl.tensor,
    per_class: tl.tensor,
    per_slice: tl.tensor,
    per_row: tl.tensor,
    per_column: tl.tensor,
    CHANNELS_LAST: tl.constexpr,
    CLASSES: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The int64 indices of a (classes, pixels) block of the class scores, and the step to the next classes."""
    pixels = (
        image * per_image + z.to(tl.int64) * per_slice + y.to(tl.int64) * per_row + x.to(tl.int64) * per_column
    )
    stride = tl.full([], 1, tl.int64) if CHANNELS_LAST else per_class.to(tl.int64)
    return pixels[None, :] + tl.arange(0, CLASSES)[:, None] * stride, CLASSES * stride


@triton.jit
def read(preds: tl.tensor, inside: tl.tensor, left: tl.tensor) -> tl.tensor:
    """A (classes, pixels) block in float32 or wider. Past the classes that are `left` it holds -inf."""
    exists = tl.arange(0, preds.shape[0])[:, None] < left
    values = tl.load(preds, inside[None, :] & exists, 0.0)
    if values.dtype == tl.bfloat16:
        values = (values.to(tl.int16, bitcast=True).to(tl.int32) << 16).to(tl.float32, bitcast=True)
    if values.dtype == tl.float16:
        values = values.to(tl.float32)
    return tl.where(exists, values, float("-inf"))


@triton.jit
def write(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """Store float32 or float64 values, rounded to the nearest of the pointers' dtype."""
    if pointers.dtype.element_ty == tl.bfloat16:
        whole = values.to(tl.int32, bitcast=True)
        upper = tl.where(values == values, (whole + 0x7FFF + (whole >> 16 & 1)) >> 16, 0x7FC0)
        values = upper.to(tl.int16).to(tl.bfloat16, bitcast=True)
    tl.store(pointers, values, mask)


@triton.jit
def from_bits(bits: tl.tensor) -> tl.tensor:
    """The float64 that `runtime.bits` was given."""
    return bits.to(tl.int64).to(tl.float64, bitcast=True)
