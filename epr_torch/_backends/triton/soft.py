"""The loss's sums and gradient over the pairs in a window.

The first kernel writes each pixel's probabilities p. The second gathers

    grad_p[i] = sum of w_ij * p_j over the pairs that i is in, at either end

and from it <p_i, grad_p[i]>, whose sum is twice the overlap, and the gradient. Each float has one writer and a
fixed order of summing, so the result is deterministic.

p is kept as (groups, places, lanes): a group's few classes lie side by side, and one aligned load fetches them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import counts, floats, runtime
from epr_torch._backends.triton.floats import first_classes, read
from epr_torch._backends.triton.layout import Sides, locate, place_of, scan
from epr_torch._backends.triton.loss import balance, store_sums
from epr_torch._backends.triton.one_channel import both_classes, channel_gradient
from epr_torch._backends.triton.pairs import Pairs, offsets_of, partners, vote

_LOAD_BYTES = 16
# The groups of grad_p that a thread can hold in its registers. More classes take more passes over the pairs.
# Triton before 3.7 deals a block's groups out to several threads, which costs registers and barriers. There, each
# of a pass's two blocks is one group.
_GROUPS = 6 if runtime.version() >= (3, 7) else 2


def soft_sums(preds: Tensor, pairs: Pairs, from_logits: bool, balanced: bool, gradient: Tensor | None) -> Tensor:
    """Each image's overlap, weight and votes, side by side in float64. Fills a contiguous `gradient`."""
    one_channel = preds.shape[1] == 1
    preds = preds.expand(-1, 2, -1, -1, -1) if one_channel else preds
    images, classes, *shape = preds.shape
    sides, dtype = Sides(*shape), torch.promote_types(preds.dtype, torch.float32)
    lanes = min(runtime.power_of_2(classes), _LOAD_BYTES // dtype.itemsize)
    passes = runtime.cdiv(classes, lanes * _GROUPS)
    at_once = runtime.cdiv(classes, lanes * passes)
    p = preds.new_empty(images, passes * at_once, sides.length, lanes, dtype=dtype)
    shared = {"groups": p.shape[1], "classes": classes, "LANES": lanes}
    shared |= {"FROM_LOGITS": from_logits, "ONE_CHANNEL": one_channel}

    pixels = runtime.block(runtime.THREADS, sides.pixels, 4096)
    programs = images * runtime.cdiv(sides.pixels, pixels)
    runtime.launch(
        _probability_kernel, programs, preds, p, *sides, **shared, **floats.strides(preds), PIXELS=pixels
    )

    programs, tiles = sides.tiles(per_thread=1, both_ends=True)
    totals = counts.count(None, pairs, counts.TABLE) if balanced else None
    sums = p.new_empty(images, programs, 3, dtype=torch.float64)
    # A flag rather than a constant: with one binary, the value has the same bits with and without a gradient.
    outputs = sums, p if gradient is None else gradient, int(gradient is not None)
    # A block's size is a power of 2, so the groups of a pass are two blocks.
    head = 1 if at_once == 2 else 1 << at_once.bit_length() - 1
    blocks = {"HEAD": head, "TAIL": at_once - head, "ONE_PASS": passes == 1, **pairs.constants, **tiles}
    runtime.launch(
        _gradient_kernel, images * programs, p, *outputs, totals, *pairs, registers=None, **shared, **blocks
    )
    return sums.sum(1)


@runtime.kernel("p")
def _probability_kernel(
    preds: tl.tensor,
    p: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    groups: tl.tensor,
    classes: tl.tensor,
    per_image: tl.tensor,
    per_class: tl.tensor,
    per_slice: tl.tensor,
    per_row: tl.tensor,
    per_column: tl.tensor,
    CHANNELS_LAST: tl.constexpr,
    FROM_LOGITS: tl.constexpr,
    ONE_CHANNEL: tl.constexpr,
    LANES: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    image, _, z, y, x = scan(depth, height, width, PIXELS)
    cells, step = first_classes(
        image, z, y, x, per_image, per_class, per_slice, per_row, per_column, CHANNELS_LAST, LANES
    )
    preds, inside = preds + cells, z < depth
    lane, length = tl.arange(0, LANES)[:, None], (depth * height * (width + (width & 1))).to(tl.int64)
    p += (image * groups * length + place_of(z, y, x, height, width))[None, :] * LANES + lane

    # The input is read once, since it may have any strides. The softmax then works on the aligned copy.
    best = tl.full([LANES, PIXELS], float("-inf"), p.dtype.element_ty)
    for group in range(groups):
        values = read(preds + group * step, inside, classes - group * LANES)
        best = tl.maximum(best, values)
        if ONE_CHANNEL:
            values = both_classes(values, FROM_LOGITS)
        elif not FROM_LOGITS:
            values = tl.where(group * LANES + lane < classes, values, 0.0)
        tl.store(p + group * length * LANES, values, inside[None, :])
    if FROM_LOGITS and not ONE_CHANNEL:
        tl.debug_barrier()
        top, parts = tl.max(best, 0)[None, :], tl.full([LANES, PIXELS], 0, p.dtype.element_ty)
        for group in range(groups):
            parts += tl.exp(tl.load(p + group * length * LANES, inside[None, :], 0.0) - top)
        total = tl.sum(parts, 0)[None, :]
        for group in range(groups):
            logits = p + group * length * LANES
            tl.store(logits, tl.exp(tl.load(logits, inside[None, :], 0.0) - top) / total, inside[None, :])


@runtime.kernel("p")
def _gradient_kernel(
    p: tl.tensor,
    sums: tl.tensor,
    gradient: tl.tensor,
    with_gradient: tl.tensor,
    totals: tl.tensor,
    indices: tl.tensor,
    annotators: tl.tensor,
    table: tl.tensor,
    rows: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    groups: tl.tensor,
    classes: tl.tensor,
    FROM_LOGITS: tl.constexpr,
    ONE_CHANNEL: tl.constexpr,
    LANES: tl.constexpr,
    HEAD: tl.constexpr,
    TAIL: tl.constexpr,
    ONE_PASS: tl.constexpr,
    SEVERAL: tl.constexpr,
    OFFSETS: tl.constexpr,
    PARITIES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Blocks of p and of grad_p are (groups, lanes, pixels). A balanced loss has the `totals` of `counts`."""
    image, parity, z, y, x, inside = locate(depth, height, width, PARITIES, ROWS, COLUMNS)
    first_offset, listed = offsets_of(table, rows, image, parity, PARITIES)
    place, length = place_of(z, y, x, height, width), (depth * height * (width + (width & 1))).to(tl.int64)
    pixels, lane = (depth * height * width).to(tl.int64), tl.arange(0, LANES)[:, None]
    indices += image * annotators * length + place
    p += (image * groups * length + place) * LANES + lane
    channels = 1 if ONE_CHANNEL else classes
    gradient += image * channels * pixels + (z * height + y) * width + x + lane * pixels
    written = tl.where(with_gradient != 0, channels, 0)
    own = tl.load(indices, inside, 0)

    dot = tl.full([1, ROWS * COLUMNS], 0, p.dtype.element_ty)
    all_together = tl.full([OFFSETS, ROWS * COLUMNS], 0, tl.int32)
    all_votes = all_together
    if totals is not None:
        ratio, weighed = balance(tl.load(totals + image * 4 + 2), tl.load(totals + image * 4), True, dot)
    for group in range(0, groups, HEAD + TAIL):
        head = group + tl.arange(0, HEAD)[:, None, None]
        tail = group + HEAD + tl.arange(0, TAIL + (TAIL == 0))[:, None, None]
        p_head, p_tail = p[None] + head * length * LANES, p[None] + tail * length * LANES
        grad_head, grad_tail = tl.full(p_head.shape, 0, dot.dtype), tl.full(p_tail.shape, 0, dot.dtype)
        offsets, all_together, all_votes = first_offset, all_together * 0, all_votes * 0
        for first in range(0, listed, OFFSETS):
            distance, paired = partners(offsets, listed - first, z, y, x, depth, height, width, PARITIES, OFFSETS)
            together, votes = vote(indices, own, inside, distance, paired, annotators, length, SEVERAL)
            if totals is None:
                w = 2 * together - votes
            else:
                w = together.to(dot.dtype) - ratio * (votes - together).to(dot.dtype)
            grad_head += _gather(p_head, distance, w, LANES)
            if TAIL > 0:
                grad_tail += _gather(p_tail, distance, w, LANES)
            all_together += together
            all_votes += votes
            offsets += 4 * OFFSETS

        # A pixel without pairs takes part too, so that its NaN reaches the overlap.
        own_head, own_tail = tl.load(p_head, inside[None], 0.0), grad_tail
        dot += tl.sum(tl.sum(own_head * grad_head, 0), 0)[None, :]
        if TAIL > 0:
            own_tail = tl.load(p_tail, inside[None], 0.0)
            dot += tl.sum(tl.sum(own_tail * grad_tail, 0), 0)[None, :]
        if ONE_CHANNEL:
            change = channel_gradient(tl.sum(own_head, 0), tl.sum(grad_head, 0), FROM_LOGITS)
            grad_head = tl.broadcast_to(change[None], 1, LANES, ROWS * COLUMNS)
        elif FROM_LOGITS and ONE_PASS:
            grad_head, grad_tail = own_head * (grad_head - dot[None]), own_tail * (grad_tail - dot[None])
        tl.store(gradient + head * LANES * pixels, grad_head, inside & (lane < written - head * LANES))
        if TAIL > 0:
            tl.store(gradient + tail * LANES * pixels, grad_tail, inside & (lane < written - tail * LANES))

    for_together = tl.sum(all_together.to(tl.int64))
    for_apart = tl.sum((all_votes - all_together).to(tl.int64))
    if totals is not None:
        for_apart = tl.where(weighed, for_together, for_apart)
    store_sums(sums, tl.sum(dot), for_together, for_apart, 0.5)  # each pair was seen from both ends

    if FROM_LOGITS and not ONE_PASS:
        # The softmax's derivative needs `dot` over all classes, so it reads grad_p back. The barrier
        # is for the case that another thread of this program wrote it.
        tl.debug_barrier()
        for c in range(0, written, LANES):
            mine = inside & (lane < classes - c)
            tl.store(gradient, tl.load(p, inside, 0.0) * (tl.load(gradient, mine, 0.0) - dot), mine)
            gradient += LANES * pixels
            p += LANES * length


@triton.jit
def _gather(p: tl.tensor, distance: tl.tensor, w: tl.tensor, LANES: tl.constexpr) -> tl.tensor:
    """The sum of w * p_j over a block's offsets. For a single one, `distance` is a scalar."""
    if w.shape[0] == 1:
        total = w.to(p.dtype.element_ty) * tl.load(p + distance.to(tl.int64) * LANES, (w != 0)[None], 0.0)
    else:
        w = w[:, None, None, :]
        theirs = tl.load(p + distance.to(tl.int64)[:, None, None, :] * LANES, w != 0, 0.0)
        total = tl.sum(w.to(theirs.dtype) * theirs, 0)
    return total
