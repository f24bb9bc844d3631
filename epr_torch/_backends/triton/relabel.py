"""Label maps as narrow indices in the kernels' layout, and the bounding boxes of their labels, in one launch.

A label's index is its slot of `hashing` plus 1, and an ignored pixel's is 0. Indices are only ever compared.
After its owner, a slot holds how far the label's box reaches towards either end of each axis.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.hashing import find, is_kept, run_ends, slots_for
from epr_torch._backends.triton.layout import Sides, place_of, scan
from epr_torch._inputs.labels import as_signed


class Relabelled(NamedTuple):
    """A batch as the kernels on pairs read it."""

    target: Tensor
    """(B, K, length) indices."""
    preds: Tensor | None
    """(B, length) indices, in which 0 is a label like any other."""
    sums: Tensor
    """(B, K, 4) int64 region sums, if they were measured. It is a view that keeps the hash tables alive."""


def relabel(target: Tensor, ignore: tuple[int, ...], preds: Tensor | None, measure: bool) -> Relabelled:
    """Relabel (B, K, D, H, W) annotations and, if given, (B, D, H, W) predicted labels."""
    images, annotators, *shape = target.shape
    sides, maps = Sides(*shape), images * annotators
    target, ignore = as_signed(target.contiguous(), ignore)
    indices = target.new_empty(images, annotators, sides.length, dtype=_index_dtype(target))
    axes = (3 if sides.depth > 1 else 2) if measure else 0
    slots, pred_slots, pred_indices = slots_for(sides.pixels, target.element_size()), 0, None
    if preds is not None:
        # Without an ignored label to mark, labels that are narrow already can be their own indices.
        preds = as_signed(preds.contiguous())[0]
        hashed = preds.dtype == torch.int64
        pred_slots = slots_for(sides.pixels, preds.element_size()) * hashed
        pred_indices = preds.new_empty(images, sides.length, dtype=_index_dtype(preds))

    sizes = 8 * maps, maps * slots * (1 + 2 * axes), images * pred_slots
    sums, table, pred_table = target.new_zeros(sum(sizes), dtype=torch.int32).split_with_sizes(sizes)
    sums = sums.view(torch.int64).view(images, annotators, 4)
    # With a third axis, four pixels in a thread would spill registers.
    pixels = runtime.block((2 if axes == 3 else 4) * runtime.THREADS, sides.pixels, 1024)
    runtime.launch(
        _relabel_kernel,
        (maps + images * (preds is not None)) * runtime.cdiv(sides.pixels, pixels),
        *(target, indices, table, slots, sums, maps),
        *(preds, pred_indices, pred_table if pred_slots else None, pred_slots, *sides),
        IGNORED=ignore,
        AXES=axes,
        PIXELS=pixels,
    )
    return Relabelled(indices, pred_indices, sums)


def _index_dtype(labels: Tensor) -> torch.dtype:
    return torch.int16 if labels.element_size() == 1 else torch.int32


@runtime.kernel()
def _relabel_kernel(
    target: tl.tensor,
    indices: tl.tensor,
    table: tl.tensor,
    slots: tl.tensor,
    sums: tl.tensor,
    maps: tl.tensor,
    preds: tl.tensor,
    pred_indices: tl.tensor,
    pred_table: tl.tensor,
    pred_slots: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    IGNORED: tl.constexpr,
    AXES: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """The annotations' maps come first, and then the predictions. `number` counts through both."""
    number, pixel, z, y, x = scan(depth, height, width, PIXELS)
    pixels, length = depth * height * width, depth * height * (width + (width & 1))
    place, inside = place_of(z, y, x, height, width), z < depth
    if number < maps:
        labels, owners = target + number * pixels, table + number * slots * (1 + 2 * AXES)
        label = tl.load(labels + pixel, inside, 0)
        kept = is_kept(label, inside, IGNORED)
        slot, claimed = find(owners, slots, 1 + 2 * AXES, pixel, kept, labels, label, None, None)
        tl.store(indices + number * length + place, tl.where(kept, slot + 1, 0), inside)
        if AXES > 0:
            box = owners + slot * (1 + 2 * AXES) + 1
            _measure(
                sums + number * 4, box, claimed, labels + pixel, label, kept, z, y, x, depth, height, width, AXES
            )
    elif preds is not None:
        predicted = preds + (number - maps) * pixels
        index = tl.load(predicted + pixel, inside, 0)
        if pred_table is not None:
            owners = pred_table + (number - maps) * pred_slots
            index, _ = find(owners, pred_slots, 1, pixel, inside, predicted, index, None, None)
        tl.store(pred_indices + (number - maps) * length + place, index, inside)


@triton.jit
def _measure(
    sums: tl.tensor,
    box: tl.tensor,
    claimed: tl.tensor,
    here: tl.tensor,
    label: tl.tensor,
    kept: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    AXES: tl.constexpr,
) -> None:
    """Add these pixels to their labels' boxes, and what the boxes gain to the map's sums.

    Each near side of a box touches a pixel whose label none of the neighbours before it has; likewise for the far
    sides. All other pixels, which are nearly all, need no atomics.
    """
    opens, closes = run_ends(here, label, kept, kept, y, height, width)
    opens, closes = run_ends(here, label, opens, closes, x, width, 1)
    if AXES == 3:
        opens, closes = run_ends(here, label, opens, closes, z, depth, height * width)
    heights = _extend(box, y, height, opens, closes, claimed)
    widths = _extend(box + 2, x, width, opens, closes, claimed)
    depths = _extend(box + 4, z, depth, opens, closes, claimed) if AXES == 3 else claimed.to(tl.int32)
    if tl.max((claimed | (depths | heights | widths != 0)).to(tl.int32), 0) > 0:
        tl.atomic_add(sums, tl.sum(claimed.to(tl.int64), 0), sem="relaxed")
        tl.atomic_add(sums + 1, tl.sum(depths.to(tl.int64), 0), sem="relaxed")
        tl.atomic_add(sums + 2, tl.sum(heights.to(tl.int64), 0), sem="relaxed")
        tl.atomic_add(sums + 3, tl.sum(widths.to(tl.int64), 0), sem="relaxed")


@triton.jit
def _extend(
    ends: tl.tensor, position: tl.tensor, side: tl.tensor, opens: tl.tensor, closes: tl.tensor, claimed: tl.tensor
) -> tl.tensor:
    """Push a box's two ends out. In any order the gains add up to its extent, since its owner takes off `side`."""
    near = _raise(ends, side - position, opens)
    return near + _raise(ends + 1, position + 1, closes) - tl.where(claimed, side, 0)


@triton.jit
def _raise(ends: tl.tensor, reach: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """How much each end gains by `reach`. Ends only grow, so even a stale look spares most pixels an atomic."""
    mask &= tl.load(ends, mask, 0, volatile=True) < reach
    gain = reach - tl.atomic_max(ends, reach, mask, sem="relaxed")
    return tl.where(mask & (gain > 0), gain, 0)
