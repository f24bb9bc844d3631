"""The bounding boxes of each map's labels, in one launch.

Each map has a hash table with linear probing, whose size depends on the number of pixels and not on the
ids. A slot belongs to the first pixel that claims it, and so to that pixel's label: no id is reserved to
mean "empty". Which pixel wins is a race, but the sums do not depend on it.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import runtime
from epr_torch._inputs.labels import as_signed, is_kept


def region_sums(target: Tensor, ignore: tuple[int, ...]) -> Tensor:
    """(B * K, 3) for (B, K, H, W) labels: each map's labels, summed box heights and summed box widths."""
    height, width = target.shape[-2:]
    target = target.contiguous()
    labels, kept = as_signed(target)[0], is_kept(target, ignore).view(torch.int8)
    maps, pixels = labels.shape[:2].numel(), height * width
    # A third of the slots stay empty, so every search ends, and soon.
    slots = min(pixels, 256 ** labels.element_size()) * 3 // 2 + 1
    table = labels.new_zeros(maps, slots, 5, dtype=torch.int32 if pixels < 2**31 else torch.int64)
    sums = labels.new_zeros(maps, 3, dtype=torch.int64)
    block = runtime.BLOCKS.box_pixels
    programs = maps * triton.cdiv(pixels, block)
    runtime.launch(_box_kernel, programs, labels, kept, table, sums, height, width, slots, PIXELS=block)
    return sums


@runtime.kernel
def _box_kernel(
    labels: tl.tensor,
    kept: tl.tensor,
    table: tl.tensor,
    sums: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    slots: tl.tensor,
    PIXELS: tl.constexpr,
) -> None:
    """A slot holds its owner's index plus 1, then how far its box reaches up, down, left and right."""
    program = tl.program_id(0).to(tl.int64)
    pixels = height.to(tl.int64) * width
    blocks = (pixels + PIXELS - 1) // PIXELS
    plane = program // blocks
    labels += plane * pixels
    table += plane * slots * 5
    pixel = program % blocks * PIXELS + tl.arange(0, PIXELS)
    y, x = pixel // width, pixel % width

    # Some top left corner of a region touches its box's top, and one its left side; likewise for the
    # bottom right. All other pixels, which are nearly all, need no atomics.
    counted = tl.load(kept + plane * pixels + pixel, pixel < pixels, other=0) != 0
    label = tl.load(labels + pixel, counted, other=0)
    opens = counted & _differs(labels + (pixel - width), label, counted & (y > 0))
    opens &= _differs(labels + (pixel - 1), label, opens & (x > 0))
    closes = counted & _differs(labels + (pixel + width), label, counted & (y < height - 1))
    closes &= _differs(labels + (pixel + 1), label, closes & (x < width - 1))

    if tl.max((opens | closes).to(tl.int32), 0) > 0:
        slot, claimed = _find(table, slots, labels, label, pixel, opens | closes)
        box = table + slot * 5
        # A box's height is (height - top) + (bottom + 1) - height.
        heights = _extend(box + 1, height - y, opens) + _extend(box + 2, y + 1, closes) - claimed * height
        widths = _extend(box + 3, width - x, opens) + _extend(box + 4, x + 1, closes) - claimed * width
        tl.atomic_add(sums + plane * 3, tl.sum(claimed, 0), sem="relaxed")
        tl.atomic_add(sums + plane * 3 + 1, tl.sum(heights, 0), sem="relaxed")
        tl.atomic_add(sums + plane * 3 + 2, tl.sum(widths, 0), sem="relaxed")


@triton.jit
def _differs(neighbour: tl.tensor, label: tl.tensor, exists: tl.tensor) -> tl.tensor:
    return ~exists | (tl.load(neighbour, exists, other=0) != label)


@triton.jit
def _find(
    table: tl.tensor, slots: tl.tensor, labels: tl.tensor, label: tl.tensor, pixel: tl.tensor, searching: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The slot of each searching pixel's label, and 1 where that pixel was the one to claim it."""
    mixed = label.to(tl.int64) * 0x2545F4914F6CDD1D
    mixed = (mixed ^ (mixed >> 32)) * 0x2545F4914F6CDD1D
    # `atomic_cas` takes no mask. Idle lanes spread over the table, and expect a value that is never there.
    slot = tl.where(searching, (mixed >> 16) & 0xFFFFFFFFFFFF, pixel) % slots
    claim = (pixel + 1).to(table.dtype.element_ty)
    claimed = pixel * 0
    while tl.max(searching.to(tl.int32), 0) > 0:
        expected = tl.where(searching, 0, -1).to(table.dtype.element_ty)
        owner = tl.atomic_cas(table + slot * 5, expected, claim, sem="relaxed").to(tl.int64)
        claimed += (searching & (owner == 0)).to(tl.int64)
        searching &= owner != 0
        searching &= tl.load(labels + (owner - 1), searching, other=0) != label
        slot = tl.where(searching, (slot + 1) % slots, slot)
    return slot, claimed


@triton.jit
def _extend(side: tl.tensor, reach: tl.tensor, mask: tl.tensor) -> tl.tensor:
    """Push a box's side out to `reach`, and return the gain. In any order, gains add up to the final reach."""
    before = tl.atomic_max(side, reach.to(side.dtype.element_ty), mask, sem="relaxed")
    return tl.where(mask, tl.maximum(reach - before, 0), 0)
