"""The loss's sums and gradient, in two launches.

The first writes each pixel's probabilities p, once, as parity planes. The second gathers

    field[i] = sum of w_ij * p_j over the pairs that i is in, at either end

and from it <p_i, field[i]>, whose sum is twice the overlap, and the gradient. Each float has one writer
and a fixed order of summing, so the result is deterministic.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._awps.pairs import Grid
from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.pairs import Pairs, locate, partners, vote


def soft_sums(
    preds: Tensor,
    target: Tensor,
    ignore: tuple[int, ...],
    grids: list[Grid],
    from_logits: bool,
    gradient: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor]:
    """The overlap, weight and votes of `SoftSums` for (B, K, H, W) labels. Fills a contiguous `gradient`."""
    pairs = Pairs.of(target, ignore, grids, both_ends=True)
    images, classes, height, width = preds.shape
    dtype = torch.promote_types(preds.dtype, torch.float32)
    at_once = min(triton.next_power_of_2(classes), runtime.BLOCKS.class_bytes // dtype.itemsize)
    constants = {"FROM_LOGITS": from_logits, "CLASSES": at_once, "PIXELS": runtime.BLOCKS.pixels}

    p = preds.new_empty(images, classes, *pairs.labels.shape[2:], dtype=dtype)
    runtime.launch(
        _probability_kernel, pairs.programs, preds, p, *preds.stride(), classes, height, width, **constants
    )
    overlaps = p.new_empty(images, pairs.programs // images)
    counts = p.new_zeros(images, 2, dtype=torch.int64)
    # A flag rather than a constant: with one binary, the value has the same bits with and without a gradient.
    outputs = overlaps, counts, p if gradient is None else gradient, int(gradient is not None)
    offsets = runtime.BLOCKS.field_offsets
    runtime.launch(_field_kernel, pairs.programs, p, classes, *outputs, *pairs, OFFSETS=offsets, **constants)
    weight, votes = (counts // 2).unbind(1)
    return overlaps.sum(1, dtype=torch.float64) / 2, weight, votes


@runtime.kernel
def _probability_kernel(
    preds: tl.tensor,
    p: tl.tensor,
    per_image: tl.tensor,
    per_class: tl.tensor,
    per_row: tl.tensor,
    per_column: tl.tensor,
    classes: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    FROM_LOGITS: tl.constexpr,
    CLASSES: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    image, _, length, place, y, x = locate(height, width, PIXELS)
    inside = (y < height) & (x < width)
    preds += image * per_image + y.to(tl.int64) * per_row + x.to(tl.int64) * per_column
    p += image * classes * length + place
    chunk = tl.arange(0, CLASSES).to(tl.int64)[:, None]
    dtype = p.dtype.element_ty

    if FROM_LOGITS:
        top = tl.full([1, PIXELS], float("-inf"), dtype)
        for first in range(0, classes, CLASSES):
            logits = _scores(preds, per_class, first + chunk, classes, inside, dtype)
            top = tl.maximum(top, tl.max(logits, 0)[None, :])
        total = tl.full([1, PIXELS], 0, dtype)
        for first in range(0, classes, CLASSES):
            logits = _scores(preds, per_class, first + chunk, classes, inside, dtype)
            total += tl.sum(tl.exp(logits - top), 0)[None, :]
    for first in range(0, classes, CLASSES):
        values = _scores(preds, per_class, first + chunk, classes, inside, dtype)
        if FROM_LOGITS:
            values = tl.exp(values - top) / total
        tl.store(p + (first + chunk) * length, values, inside & (first + chunk < classes))


@triton.jit
def _scores(
    preds: tl.tensor,
    per_class: tl.tensor,
    c: tl.tensor,
    classes: tl.tensor,
    inside: tl.tensor,
    dtype: tl.constexpr,
) -> tl.tensor:
    """(classes, pixels) of the input, widened. A class past the last holds -inf."""
    values = tl.load(preds + c * per_class, inside & (c < classes), other=0.0)
    if values.dtype == tl.bfloat16:  # older Tritons cannot convert it before sm_80
        values = (values.to(tl.int16, bitcast=True).to(tl.int32) << 16).to(tl.float32, bitcast=True)
    return tl.where(c < classes, values.to(dtype), float("-inf"))


@runtime.kernel
def _field_kernel(
    p: tl.tensor,
    classes: tl.tensor,
    overlaps: tl.tensor,
    counts: tl.tensor,
    gradient: tl.tensor,
    with_gradient: tl.tensor,
    labels: tl.tensor,
    kept: tl.tensor,
    table: tl.tensor,
    annotators: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    FROM_LOGITS: tl.constexpr,
    CLASSES: tl.constexpr,
    OFFSETS: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    image, plane, length, place, y, x = locate(height, width, PIXELS)
    first_offset, stop = tl.load(table + image * 4 + plane), tl.load(table + image * 4 + plane + 1)
    inside = (y < height) & (x < width)
    pixels = height.to(tl.int64) * width
    p += image * classes * length
    gradient += image * classes * pixels + y.to(tl.int64) * width + x
    labels += image * annotators * length
    kept += image * annotators * length
    chunk = tl.arange(0, CLASSES).to(tl.int64)[:, None]

    dot = tl.full([1, PIXELS], 0, p.dtype.element_ty)
    weight = tl.full([OFFSETS, PIXELS], 0, tl.int64)
    all_votes = weight
    for first in range(0, classes, CLASSES):
        c = first + chunk
        # Past the last class, reading that one again is cheaper than a mask in the inner loop.
        planes = p + tl.minimum(c, classes - 1) * length
        field = tl.full([CLASSES, PIXELS], 0, p.dtype.element_ty)
        for start in range(first_offset, stop, 3 * OFFSETS):
            partner, paired = partners(table, start, stop, place, y, x, height, width, OFFSETS)
            w, votes = vote(labels, kept, annotators, length, place, inside, partner, paired)
            theirs = tl.load(planes[None, :, :] + partner[:, None, :], (w != 0)[:, None, :], other=0.0)
            field += tl.sum(w.to(field.dtype)[:, None, :] * theirs, 0)
            if first == 0:
                weight += w
                all_votes += votes
        # A pixel without pairs takes part too, so that its NaN reaches the overlap.
        mine = inside & (c < classes)
        dot += tl.sum(tl.load(planes + place, mine, other=0.0) * field, 0)[None, :]
        if with_gradient != 0:
            tl.store(gradient + c * pixels, field, mine)

    tl.store(overlaps + tl.program_id(0), tl.sum(dot))
    tl.atomic_add(counts + image * 2, tl.sum(weight), sem="relaxed")
    tl.atomic_add(counts + image * 2 + 1, tl.sum(all_votes), sem="relaxed")

    if FROM_LOGITS:
        # The softmax's derivative needs `dot` over all classes, so it reads the field back. The barrier
        # is for the case that another thread of this program wrote it.
        tl.debug_barrier()
        for first in range(0, tl.where(with_gradient != 0, classes, 0), CLASSES):
            c = first + chunk
            mine = inside & (c < classes)
            field = tl.load(gradient + c * pixels, mine, other=0.0)
            tl.store(gradient + c * pixels, tl.load(p + c * length + place, mine, other=0.0) * (field - dot), mine)
