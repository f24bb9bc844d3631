"""The loss's sums and gradient over all pairs. `portable.pooled` has the maths.

The first kernel pools the probabilities of each region into m_r, and those of all regions into m. The second
gives each pixel its grad_p from the two. The pools are integers in fixed point, so the order in which programs add
to them changes no bit. A map's row 0 holds m, and a region of one pixel needs no row. So the pools are at most as
large as float32 logits, for each annotator.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import floats, groups, runtime
from epr_torch._backends.triton.floats import first_classes, from_bits, read
from epr_torch._backends.triton.layout import Sides, patch, scan
from epr_torch._backends.triton.loss import balance, store_sums
from epr_torch._backends.triton.one_channel import both_classes, channel_gradient

# A program adds up its share of a region with at least so many pixels before it touches the pool, and does so for
# at most so many regions. Other pixels go one by one, since few of them meet at one address.
_LARGE, _ROUNDS = tl.constexpr(32), tl.constexpr(32)


def pooled_sums(
    preds: Tensor,
    target: Tensor,
    ignore: tuple[int, ...],
    from_logits: bool,
    balanced: bool,
    gradient: Tensor | None,
) -> Tensor:
    """Each image's overlap, weight and votes, side by side in float64. Fills a contiguous `gradient`."""
    images, annotators, *shape = target.shape
    sides, dtype = Sides(*shape), torch.promote_types(preds.dtype, torch.float32)
    one_channel, preds = preds.shape[1] == 1, preds.expand(-1, max(preds.shape[1], 2), -1, -1, -1)
    classes = preds.shape[1]

    indices = target.new_empty(target.shape, dtype=torch.int32)
    regions = groups.measure(target, ignore, indices=indices)
    totals = groups.tally(regions)
    rows = 1 + min(sides.pixels // 2, 256 ** target.element_size())
    pools = preds.new_zeros(images, annotators, rows, classes, dtype=torch.int64)
    # Each pixel's highest logit, and the factor that makes its probabilities add up to 1.
    norms = preds.new_empty(images, 2, sides.pixels, dtype=dtype)
    one = runtime.bits(2.0 ** (56 - sides.pixels.bit_length()))
    shared = preds, norms, pools, rows, one, indices, regions.table, regions.table.shape[1], annotators, classes
    constants = floats.strides(preds) | {
        "FROM_LOGITS": from_logits,
        "ONE_CHANNEL": one_channel,
        "CLASSES": runtime.block(2 if classes == 2 else 16 // dtype.itemsize, classes, 64),
    }

    programs, tiles = sides.patches(per_thread=8 // dtype.itemsize)
    runtime.launch(_pool_kernel, images * programs, *shared, *sides, **constants, **tiles)

    pixels = runtime.block(runtime.THREADS, sides.pixels, 4096)
    sums = norms.new_empty(images, runtime.cdiv(sides.pixels, pixels), 3, dtype=torch.float64)
    # Flags rather than constants: with one binary, the value has the same bits with and without a gradient.
    outputs = sums, norms if gradient is None else gradient, int(gradient is not None), totals, int(balanced)
    runtime.launch(_pull_kernel, images * sums.shape[1], *outputs, *shared, *sides, **constants, PIXELS=pixels)
    return sums.sum(1)


@runtime.kernel()
def _pool_kernel(
    preds: tl.tensor,
    norms: tl.tensor,
    pools: tl.tensor,
    rows: tl.tensor,
    one: tl.tensor,
    indices: tl.tensor,
    table: tl.tensor,
    slots: tl.tensor,
    annotators: tl.tensor,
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
    FROM_LOGITS: tl.constexpr,
    ONE_CHANNEL: tl.constexpr,
    CLASSES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    image, pixel, z, y, x, inside = patch(depth, height, width, ROWS, COLUMNS)
    cells, step = first_classes(
        image, z, y, x, per_image, per_class, per_slice, per_row, per_column, CHANNELS_LAST, CLASSES
    )
    preds, pixels = preds + cells, (depth * height * width).to(tl.int64)
    top = tl.full([ROWS * COLUMNS], 0, norms.dtype.element_ty)
    factor = top
    if FROM_LOGITS and not ONE_CHANNEL:
        top, factor = _norm(preds, step, inside, classes, top)
        tl.store(norms + image * 2 * pixels + pixel, top, inside)
        tl.store(norms + (image * 2 + 1) * pixels + pixel, factor, inside)

    lane, order = tl.arange(0, CLASSES), tl.arange(0, ROWS * COLUMNS)
    scale, mean = from_bits(one).to(top.dtype), _mean(classes, top, FROM_LOGITS)
    for k in range(annotators):
        annotation = image * annotators + k
        pool = pools + annotation * rows * classes
        left, group = _groups(indices + annotation * pixels + pixel, table + annotation * slots * 2, inside)
        row, large = tl.load(group, left, 0), tl.load(group + 1, left, 0) >= _LARGE

        # Regions take turns by their first pixel, and not by their number, which is a race.
        first, rounds = tl.min(tl.where(large, order, ROWS * COLUMNS), 0), tl.full([], 0, tl.int32)
        while (first < ROWS * COLUMNS) & (rounds < _ROUNDS):
            chosen = tl.max(tl.where(order == first, row, 0), 0)
            members = row == chosen
            for c in range(0, classes, CLASSES):
                p = _p(preds + c // CLASSES * step, members, classes - c, top, factor, FROM_LOGITS, ONE_CHANNEL)
                share = (tl.sum(tl.where(members[None, :], p - mean, 0.0), 1) * scale).to(tl.int64)
                tl.atomic_add(pool + c + lane, share, lane < classes - c, sem="relaxed")
                tl.atomic_add(
                    pool + chosen.to(tl.int64) * classes + c + lane, share, lane < classes - c, sem="relaxed"
                )
            left &= ~members
            first, rounds = tl.min(tl.where(left & large, order, ROWS * COLUMNS), 0), rounds + 1

        if tl.max(left.to(tl.int32), 0) > 0:
            for c in range(0, classes, CLASSES):
                p = _p(preds + c // CLASSES * step, left, classes - c, top, factor, FROM_LOGITS, ONE_CHANNEL)
                shares = (tl.where(left[None, :], p - mean, 0.0) * scale).to(tl.int64)
                tl.atomic_add(pool + c + lane, tl.sum(shares, 1), lane < classes - c, sem="relaxed")
                own = pool + row.to(tl.int64)[None, :] * classes + c + lane[:, None]
                mine = (left & (row > 0))[None, :] & (lane < classes - c)[:, None]
                tl.atomic_add(own, shares, mine, sem="relaxed")


@runtime.kernel()
def _pull_kernel(
    sums: tl.tensor,
    gradient: tl.tensor,
    with_gradient: tl.tensor,
    totals: tl.tensor,
    balanced: tl.tensor,
    preds: tl.tensor,
    norms: tl.tensor,
    pools: tl.tensor,
    rows: tl.tensor,
    one: tl.tensor,
    indices: tl.tensor,
    table: tl.tensor,
    slots: tl.tensor,
    annotators: tl.tensor,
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
    FROM_LOGITS: tl.constexpr,
    ONE_CHANNEL: tl.constexpr,
    CLASSES: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """Blocks of p and of grad_p are (classes, pixels)."""
    image, pixel, z, y, x = scan(depth, height, width, PIXELS)
    cells, step = first_classes(
        image, z, y, x, per_image, per_class, per_slice, per_row, per_column, CHANNELS_LAST, CLASSES
    )
    preds, inside, pixels = preds + cells, z < depth, (depth * height * width).to(tl.int64)
    dot = tl.full([PIXELS], 0, norms.dtype.element_ty)
    top, factor = dot, dot
    SOFTMAX: tl.constexpr = FROM_LOGITS and not ONE_CHANNEL
    if SOFTMAX:
        top = tl.load(norms + image * 2 * pixels + pixel, inside, 0.0)
        factor = tl.load(norms + (image * 2 + 1) * pixels + pixel, inside, 0.0)

    together = tl.full([], 0, tl.int64)
    apart = together
    for k in range(annotators):
        labelled = tl.load(totals + (image * annotators + k) * 3)
        in_regions = tl.load(totals + (image * annotators + k) * 3 + 1)
        together += in_regions
        apart += (labelled * (labelled - 1) >> 1) - in_regions
    ratio, weighed = balance(together, apart, balanced != 0, dot)
    apart = tl.where(weighed, together, apart)

    lane, channels = tl.arange(0, CLASSES)[:, None], 1 if ONE_CHANNEL else classes
    gradient += (image * channels + lane) * pixels + pixel[None, :]
    written = tl.where(with_gradient != 0, channels, 0)
    unit, mean = (1 / from_bits(one)).to(dot.dtype), _mean(classes, dot, FROM_LOGITS)
    # The softmax's derivative needs `dot` over all classes, so it takes a second sweep through them.
    for sweep in tl.static_range(2 if SOFTMAX else 1):
        for c in range(0, classes if sweep == 0 else written, CLASSES):
            p = _p(preds + c // CLASSES * step, inside, classes - c, top, factor, FROM_LOGITS, ONE_CHANNEL)
            grad_p, exists = tl.full([CLASSES, PIXELS], 0, dot.dtype), lane < classes - c
            for k in range(annotators):
                annotation = image * annotators + k
                kept, group = _groups(
                    indices + annotation * pixels + pixel, table + annotation * slots * 2, inside
                )
                row, pool = tl.load(group, kept, 0)[None, :], pools + annotation * rows * classes + c + lane
                own = tl.load(pool + row.to(tl.int64) * classes, (row > 0) & exists, 0)
                rest = (tl.load(pool, exists, 0) - own).to(dot.dtype) * unit
                # A region of one pixel has no partner inside, and its own p is part of the rest.
                inner = tl.where(row > 0, own.to(dot.dtype) * unit - (p - mean), ratio * (p - mean))
                grad_p += tl.where(kept[None, :], inner - ratio * rest, 0.0)
            if sweep == 0:
                # An ignored pixel takes part too, so that its NaN reaches the overlap.
                dot += tl.sum(tl.where(inside[None, :] & exists, p * grad_p, 0.0), 0)
            if ONE_CHANNEL:
                grad_p = tl.broadcast_to(channel_gradient(p, grad_p, FROM_LOGITS), CLASSES, PIXELS)
            if sweep == 1:
                grad_p = p * (grad_p - dot[None, :])
            if sweep == 1 or not SOFTMAX:
                tl.store(gradient + c * pixels, grad_p, inside[None, :] & (lane < written - c))

    # An image's first program speaks for its votes, and for the mean that was left out of the pools.
    leads = (tl.program_id(0) % ((pixels + PIXELS - 1) // PIXELS) == 0).to(tl.int64)
    together, apart = together * leads, apart * leads
    overlap = tl.sum(dot, 0).to(tl.float64) * 0.5 + mean.to(tl.float64) * (together - apart).to(tl.float64)
    store_sums(sums, overlap, together, apart, 1.0)


@triton.jit
def _groups(indices: tl.tensor, table: tl.tensor, inside: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Which pixels the annotator labelled, and where the table has their regions' numbers and sizes."""
    index = tl.load(indices, inside, 0)
    return index > 0, table + (index - 1).to(tl.int64) * 2


@triton.jit
def _norm(
    preds: tl.tensor, step: tl.tensor, inside: tl.tensor, classes: tl.tensor, zeros: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Each pixel's highest logit, and 1 over the sum of exp(logit - that), from one reading of the logits."""
    top, total = zeros + float("-inf"), zeros
    for c in range(0, classes, preds.shape[0]):
        logits = read(preds, inside, classes - c)
        higher = tl.maximum(top, tl.max(logits, 0))
        shift = tl.where(higher == float("-inf"), 0.0, higher)
        total = total * tl.exp(top - shift) + tl.sum(tl.exp(logits - shift[None, :]), 0)
        top = higher
        preds += step
    return top, 1 / total


@triton.jit
def _p(
    preds: tl.tensor,
    inside: tl.tensor,
    left: tl.tensor,
    top: tl.tensor,
    factor: tl.tensor,
    FROM_LOGITS: tl.constexpr,
    ONE_CHANNEL: tl.constexpr,
) -> tl.tensor:
    """A (classes, pixels) block of probabilities. Outside, and past the classes that are `left`, it is unused."""
    p = read(preds, inside, left)
    if ONE_CHANNEL:
        p = both_classes(p, FROM_LOGITS)
    elif FROM_LOGITS:
        p = tl.exp(tl.where(inside[None, :], p - top[None, :], 0.0)) * factor[None, :]
    else:
        p = tl.where(tl.arange(0, p.shape[0])[:, None] < left, p, 0.0)
    return p


@triton.jit
def _mean(classes: tl.tensor, like: tl.tensor, FROM_LOGITS: tl.constexpr) -> tl.tensor:
    """What is taken off each probability before it is pooled, to keep their small differences."""
    return (1.0 if FROM_LOGITS else 0.0) / classes.to(like.dtype)
