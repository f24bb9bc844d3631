"""Label maps as narrow codes in the kernels' layout, and the bounding boxes of their labels, in one launch.

Each map has a hash table with linear probing, whose size depends on the number of pixels and not on the ids. A
slot belongs to the first pixel that claims it, and so to that pixel's label: no id is reserved to mean "empty".
A label's code is its slot plus 1, and an ignored pixel's is 0. Which label gets which slot is a race, but codes
are only ever compared, and the sums do not depend on it.

A slot holds its owner's index plus 1, and then how far its box reaches towards either end of each axis.
"""

from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.layout import Sides, place_of, scan
from epr_torch._inputs.labels import as_signed


class Encoded(NamedTuple):
    """A batch as the kernels on pairs read it."""

    target: Tensor
    """(B, K, length) codes."""
    preds: Tensor | None
    """(B, length) codes, in which 0 is a label like any other."""
    sums: Tensor
    """(B, K, 4) int64 region sums, if they were measured. It is a view that keeps the hash tables alive."""


def encode(target: Tensor, ignore: tuple[int, ...], preds: Tensor | None, measure: bool) -> Encoded:
    """Encode (B, K, D, H, W) annotations and, if given, (B, D, H, W) predicted labels."""
    images, annotators, *shape = target.shape
    sides, maps = Sides(*shape), images * annotators
    target, ignore = as_signed(target.contiguous(), ignore)
    codes = target.new_empty(images, annotators, sides.length, dtype=_code_dtype(target))
    axes = (3 if sides.depth > 1 else 2) if measure else 0
    slots, pred_slots, pred_codes = _slots(target, sides), 0, None
    if preds is not None:
        # Without an ignored label to mark, labels that are narrow already can be their own codes.
        preds = as_signed(preds.contiguous())[0]
        hashed = preds.dtype == torch.int64
        pred_slots = _slots(preds, sides) * hashed
        pred_codes = preds.new_empty(images, sides.length, dtype=_code_dtype(preds))

    sizes = 8 * maps, maps * slots * (1 + 2 * axes), images * pred_slots
    sums, table, pred_table = target.new_zeros(sum(sizes), dtype=torch.int32).split(sizes)
    sums = sums.view(torch.int64).view(images, annotators, 4)
    # With a third axis, four pixels in a thread would spill registers.
    pixels = runtime.block((2 if axes == 3 else 4) * runtime.THREADS, sides.pixels, 1024)
    runtime.launch(
        _code_kernel,
        (maps + images * (preds is not None)) * triton.cdiv(sides.pixels, pixels),
        *(target, codes, table, slots, sums, maps),
        *(preds, pred_codes, pred_table if pred_slots else None, pred_slots, *sides),
        IGNORED=ignore,
        AXES=axes,
        PIXELS=pixels,
    )
    return Encoded(codes, pred_codes, sums)


def _code_dtype(labels: Tensor) -> torch.dtype:
    return torch.int16 if labels.element_size() == 1 else torch.int32


def _slots(labels: Tensor, sides: Sides) -> int:
    """A third of the slots stay empty, so every search ends, and soon."""
    return min(sides.pixels, 256 ** labels.element_size()) * 3 // 2 + 1


@runtime.kernel()
def _code_kernel(
    target: tl.tensor,
    codes: tl.tensor,
    table: tl.tensor,
    slots: tl.tensor,
    sums: tl.tensor,
    maps: tl.tensor,
    preds: tl.tensor,
    pred_codes: tl.tensor,
    pred_table: tl.tensor,
    pred_slots: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    IGNORED: tl.constexpr,
    AXES: tl.constexpr,
    PIXELS: tl.constexpr,
) -> None:
    """The annotations' maps come first, and then the predictions."""
    plane, pixel, z, y, x = scan(depth, height, width, PIXELS)
    pixels, length = depth * height * width, depth * height * (width + (width & 1))
    place, inside = place_of(z, y, x, height, width), z < depth
    if plane < maps:
        labels, owners = target + plane * pixels, table + plane * slots * (1 + 2 * AXES)
        label, kept = tl.load(labels + pixel, inside, 0), inside
        for i in tl.static_range(len(IGNORED)):
            kept &= label != tl.constexpr(IGNORED).value[i]  # older Tritons cannot index the constant itself
        slot, claimed = _find(owners, slots, 1 + 2 * AXES, labels, label, pixel, kept)
        tl.store(codes + plane * length + place, tl.where(kept, slot + 1, 0), inside)
        if AXES > 0:
            box = owners + slot * (1 + 2 * AXES) + 1
            _measure(
                sums + plane * 4, box, claimed, labels + pixel, label, kept, z, y, x, depth, height, width, AXES
            )
    elif preds is not None:
        predicted = preds + (plane - maps) * pixels
        code = tl.load(predicted + pixel, inside, 0)
        if pred_table is not None:
            code, _ = _find(
                pred_table + (plane - maps) * pred_slots, pred_slots, 1, predicted, code, pixel, inside
            )
        tl.store(pred_codes + (plane - maps) * length + place, code, inside)


@triton.jit
def _find(
    owners: tl.tensor,
    slots: tl.tensor,
    STRIDE: tl.constexpr,
    labels: tl.tensor,
    label: tl.tensor,
    pixel: tl.tensor,
    searching: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The int64 slot of each searching pixel's label, and whether that pixel was the one to claim it."""
    mixed = label.to(tl.int64) * 0x2545F4914F6CDD1D
    mixed = (mixed ^ (mixed >> 32)) * 0x2545F4914F6CDD1D
    slot = (mixed >> 32 & 0x7FFFFFFF) * slots >> 31
    claimed = pixel < 0
    busy = tl.full([], 1, tl.int32)
    while busy > 0:
        # Looking first spares nearly all pixels an atomic.
        owner = tl.load(owners + slot * STRIDE, searching, -1, volatile=True)
        if tl.max((owner == 0).to(tl.int32), 0) > 0:
            # `atomic_cas` takes no mask. Idle lanes spread over the table, and expect a value that is never there.
            empty = owner == 0
            tried = tl.where(empty, slot, (pixel % slots).to(tl.int64))
            found = tl.atomic_cas(owners + tried * STRIDE, tl.where(empty, 0, -1), pixel + 1, sem="relaxed")
            owner = tl.where(empty, found, owner)
            claimed |= owner == 0
        searching = owner > 0
        searching &= tl.load(labels + (owner - 1), searching, 0) != label
        slot = tl.where(searching, tl.where(slot + 1 < slots, slot + 1, 0), slot)
        busy = tl.max(searching.to(tl.int32), 0)
    return slot, claimed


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
    opens, closes = _ends(here, label, kept, kept, y, height, width)
    opens, closes = _ends(here, label, opens, closes, x, width, 1)
    if AXES == 3:
        opens, closes = _ends(here, label, opens, closes, z, depth, height * width)
    heights = _extend(box, y, height, opens, closes, claimed)
    widths = _extend(box + 2, x, width, opens, closes, claimed)
    depths = _extend(box + 4, z, depth, opens, closes, claimed) if AXES == 3 else claimed.to(tl.int32)
    if tl.max((claimed | (depths | heights | widths != 0)).to(tl.int32), 0) > 0:
        tl.atomic_add(sums, tl.sum(claimed.to(tl.int64), 0), sem="relaxed")
        tl.atomic_add(sums + 1, tl.sum(depths.to(tl.int64), 0), sem="relaxed")
        tl.atomic_add(sums + 2, tl.sum(heights.to(tl.int64), 0), sem="relaxed")
        tl.atomic_add(sums + 3, tl.sum(widths.to(tl.int64), 0), sem="relaxed")


@triton.jit
def _ends(
    here: tl.tensor,
    label: tl.tensor,
    opens: tl.tensor,
    closes: tl.tensor,
    position: tl.tensor,
    side: tl.tensor,
    stride: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """Those of `opens` that begin a run of their label along an axis, and those of `closes` that end one."""
    opens &= tl.load(here - stride, opens & (position > 0), ~label) != label
    closes &= tl.load(here + stride, closes & (position < side - 1), ~label) != label
    return opens, closes


@triton.jit
def _extend(
    ends: tl.tensor, position: tl.tensor, side: tl.tensor, opens: tl.tensor, closes: tl.tensor, claimed: tl.tensor
) -> tl.tensor:
    """Push a box's two ends out. In any order the gains add up to its extent, since its owner takes off `side`."""
    near = side - position - tl.atomic_max(ends, side - position, opens, sem="relaxed")
    far = position + 1 - tl.atomic_max(ends + 1, position + 1, closes, sem="relaxed")
    return (
        tl.where(opens & (near > 0), near, 0) + tl.where(closes & (far > 0), far, 0) - tl.where(claimed, side, 0)
    )
