"""The loss's sums and gradient.

The first kernel writes each pixel's probabilities p. The second gathers

    field[i] = sum of w_ij * p_j over the pairs that i is in, at either end

and from it <p_i, field[i]>, whose sum is twice the overlap, and the gradient. Each float has one writer and a
fixed order of summing, so the result is deterministic.

p is kept as (groups, places, lanes): a group's few classes lie side by side, and one aligned load fetches them.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import floats, runtime
from epr_torch._backends.triton.floats import first_classes, read
from epr_torch._backends.triton.layout import Sides, locate, place_of, scan
from epr_torch._backends.triton.pairs import Pairs, offsets_of, partners, vote

_LOAD_BYTES = 16
# The groups of the field that a thread can hold in its registers. More classes take more passes over the pairs.
_GROUPS = 6


def soft_sums(preds: Tensor, pairs: Pairs, from_logits: bool, gradient: Tensor | None) -> tuple[Tensor, Tensor]:
    """The overlap of `SoftSums`, and its weight and votes side by side. Fills a contiguous `gradient`."""
    images, classes, *shape = preds.shape
    sides, dtype = Sides(*shape), torch.promote_types(preds.dtype, torch.float32)
    lanes = min(triton.next_power_of_2(classes), _LOAD_BYTES // dtype.itemsize)
    passes = triton.cdiv(classes, lanes * _GROUPS)
    at_once = triton.cdiv(classes, lanes * passes)
    p = preds.new_empty(images, passes * at_once, sides.length, lanes, dtype=dtype)
    shared = {"groups": p.shape[1], "classes": classes, "FROM_LOGITS": from_logits, "LANES": lanes}

    pixels = runtime.block(runtime.THREADS, sides.pixels, 4096)
    programs = images * triton.cdiv(sides.pixels, pixels)
    runtime.launch(
        _probability_kernel, programs, preds, p, *sides, **shared, **floats.strides(preds), PIXELS=pixels
    )

    programs, tiles = sides.tiles(per_thread=1, both_ends=True)
    # Whole and half votes are exact in float64, so one launch can add up all three sums.
    sums = p.new_empty(images, programs, 3, dtype=torch.float64)
    # A flag rather than a constant: with one binary, the value has the same bits with and without a gradient.
    outputs = sums, p if gradient is None else gradient, int(gradient is not None)
    # A block's size is a power of 2, so the groups of a pass are two blocks.
    head = 1 << at_once.bit_length() - 1
    blocks = {"HEAD": head, "TAIL": at_once - head, "ONE_PASS": passes == 1, **pairs.constants, **tiles}
    runtime.launch(_field_kernel, images * programs, p, *outputs, *pairs, **shared, **blocks)
    sums = sums.sum(1)
    return sums[:, 0], sums[:, 1:].long()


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
        if not FROM_LOGITS:
            values = tl.where(group * LANES + lane < classes, values, 0.0)
        tl.store(p + group * length * LANES, values, inside[None, :])
    if FROM_LOGITS:
        tl.debug_barrier()
        top, parts = tl.max(best, 0)[None, :], tl.full([LANES, PIXELS], 0, p.dtype.element_ty)
        for group in range(groups):
            parts += tl.exp(tl.load(p + group * length * LANES, inside[None, :], 0.0) - top)
        total = tl.sum(parts, 0)[None, :]
        for group in range(groups):
            logits = p + group * length * LANES
            tl.store(logits, tl.exp(tl.load(logits, inside[None, :], 0.0) - top) / total, inside[None, :])


@runtime.kernel("p")
def _field_kernel(
    p: tl.tensor,
    sums: tl.tensor,
    gradient: tl.tensor,
    with_gradient: tl.tensor,
    codes: tl.tensor,
    annotators: tl.tensor,
    table: tl.tensor,
    rows: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    groups: tl.tensor,
    classes: tl.tensor,
    FROM_LOGITS: tl.constexpr,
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
    """Blocks of p and of the field are (groups, lanes, pixels)."""
    image, parity, z, y, x, inside = locate(depth, height, width, PARITIES, ROWS, COLUMNS)
    first_offset, listed = offsets_of(table, rows, image, parity, PARITIES)
    place, length = place_of(z, y, x, height, width), (depth * height * (width + (width & 1))).to(tl.int64)
    pixels, lane = (depth * height * width).to(tl.int64), tl.arange(0, LANES)[:, None]
    codes += image * annotators * length + place
    p += (image * groups * length + place) * LANES + lane
    gradient += image * classes * pixels + (z * height + y) * width + x + lane * pixels
    written = tl.where(with_gradient != 0, classes, 0)
    own = tl.load(codes, inside, 0)

    dot = tl.full([1, ROWS * COLUMNS], 0, p.dtype.element_ty)
    weight = tl.full([OFFSETS, ROWS * COLUMNS], 0, tl.int32)
    all_votes = weight
    for group in range(0, groups, HEAD + TAIL):
        head = group + tl.arange(0, HEAD)[:, None, None]
        tail = group + HEAD + tl.arange(0, TAIL + (TAIL == 0))[:, None, None]
        p_head, p_tail = p[None] + head * length * LANES, p[None] + tail * length * LANES
        field_head, field_tail = tl.full(p_head.shape, 0, dot.dtype), tl.full(p_tail.shape, 0, dot.dtype)
        offsets, weight, all_votes = first_offset, weight * 0, all_votes * 0
        for first in range(0, listed, OFFSETS):
            distance, paired = partners(offsets, listed - first, z, y, x, depth, height, width, PARITIES, OFFSETS)
            together, votes = vote(codes, own, inside, distance, paired, annotators, length, SEVERAL)
            w = 2 * together - votes
            field_head += _gather(p_head, distance, w, LANES)
            if TAIL > 0:
                field_tail += _gather(p_tail, distance, w, LANES)
            weight += w
            all_votes += votes
            offsets += 4 * OFFSETS

        # A pixel without pairs takes part too, so that its NaN reaches the overlap.
        own_head, own_tail = tl.load(p_head, inside[None], 0.0), field_tail
        dot += tl.sum(tl.sum(own_head * field_head, 0), 0)[None, :]
        if TAIL > 0:
            own_tail = tl.load(p_tail, inside[None], 0.0)
            dot += tl.sum(tl.sum(own_tail * field_tail, 0), 0)[None, :]
        if FROM_LOGITS and ONE_PASS:
            field_head, field_tail = own_head * (field_head - dot[None]), own_tail * (field_tail - dot[None])
        tl.store(gradient + head * LANES * pixels, field_head, inside & (lane < written - head * LANES))
        if TAIL > 0:
            tl.store(gradient + tail * LANES * pixels, field_tail, inside & (lane < written - tail * LANES))

    sums += tl.program_id(0).to(tl.int64) * 3
    tl.store(sums, tl.sum(dot).to(tl.float64) * 0.5)
    tl.store(sums + 1, tl.sum(weight.to(tl.int64)).to(tl.float64) * 0.5)
    tl.store(sums + 2, tl.sum(all_votes.to(tl.int64)).to(tl.float64) * 0.5)

    if FROM_LOGITS and not ONE_PASS:
        # The softmax's derivative needs `dot` over all classes, so it reads the field back. The barrier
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
