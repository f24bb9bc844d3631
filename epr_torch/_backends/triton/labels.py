"""From class scores to labels, in one launch."""

import torch
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import floats, runtime
from epr_torch._backends.triton.floats import first_classes, from_bits, read
from epr_torch._backends.triton.layout import Sides, scan


def labels(preds: Tensor, threshold: float | None, find_nan: bool) -> tuple[Tensor, Tensor | None]:
    """`predict_labels`."""
    images, classes, *shape = preds.shape
    sides = Sides(*shape)
    found = preds.new_empty(images, *sides, dtype=torch.uint8 if classes <= 256 else torch.int32)
    nan = preds.new_zeros((), dtype=torch.int32) if find_nan else None
    rounded = 0.0 if threshold is None else torch.tensor(threshold, dtype=preds.dtype, device="cpu").item()
    pixels = runtime.block(runtime.THREADS, sides.pixels, 4096)
    runtime.launch(
        _label_kernel,
        images * runtime.cdiv(sides.pixels, pixels),
        *(preds, found, nan, runtime.bits(rounded), classes, *sides),
        **floats.strides(preds),
        ABOVE=threshold is not None,
        CLASSES=1 if threshold is not None else runtime.block(4, classes, 64),
        PIXELS=pixels,
    )
    return found, nan


@runtime.kernel()
def _label_kernel(
    preds: tl.tensor,
    labels: tl.tensor,
    found_nan: tl.tensor,
    threshold: tl.tensor,
    classes: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    per_image: tl.tensor,
    per_class: tl.tensor,
    per_slice: tl.tensor,
    per_row: tl.tensor,
    per_column: tl.tensor,
    CHANNELS_LAST: tl.constexpr,
    ABOVE: tl.constexpr,
    CLASSES: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    image, pixel, z, y, x = scan(depth, height, width, PIXELS)
    cells, step = first_classes(
        image, z, y, x, per_image, per_class, per_slice, per_row, per_column, CHANNELS_LAST, CLASSES
    )
    preds, inside = preds + cells, z < depth

    # Each row of the block keeps the best of its own classes, and the rows meet once, at the end.
    chunk = tl.arange(0, CLASSES)[:, None]
    best = read(preds, inside, classes)
    index, is_nan = tl.broadcast_to(chunk, CLASSES, PIXELS), best != best
    for first in range(CLASSES, classes, CLASSES):
        preds += step
        values = read(preds, inside, classes - first)
        index = tl.where(values > best, first + chunk, index)
        best = tl.where(values > best, values, best)
        is_nan |= values != values
    top = tl.max(best, 0)
    if ABOVE:
        label = top > from_bits(threshold).to(top.dtype)
    else:
        label = tl.min(tl.where(best == top[None, :], index, classes - 1), 0)
    tl.store(labels + image * depth * height * width + pixel, label, inside)
    if found_nan is not None:
        tl.store(found_nan, 1, tl.max(is_nan.to(tl.int32)) > 0)
