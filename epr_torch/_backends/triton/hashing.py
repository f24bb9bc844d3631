"""Each map's hash table of labels, with linear probing. Its size follows the number of pixels and not the ids.

A slot belongs to its owner, the first pixel that claims it, and so to that pixel's label: no id is reserved to
mean "empty". Its first value is the owner's position plus 1. Which label gets which slot is a race, so no result
may depend on that.
"""

import triton
import triton.language as tl


def slots_for(pixels: int, label_bytes: int) -> int:
    """A third of the slots stay empty, so every search ends, and soon."""
    return min(pixels, 256**label_bytes) * 3 // 2 + 1


@triton.jit
def find(
    owners: tl.tensor,
    slots: tl.tensor,
    STRIDE: tl.constexpr,
    pixel: tl.tensor,
    searching: tl.tensor,
    labels: tl.tensor,
    label: tl.tensor,
    others: tl.tensor,
    other: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The int64 slot of each searching pixel's label, and whether that pixel was the one to claim it.

    Unless `others` is None, a slot stands for two labels: one in each map.
    """
    mixed = label.to(tl.int64) * 0x2545F4914F6CDD1D
    if others is not None:
        mixed = ((mixed ^ (mixed >> 32)) + other.to(tl.int64)) * 0x2545F4914F6CDD1D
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
        taken = owner > 0
        searching = taken & (tl.load(labels + (owner - 1), taken, 0) != label)
        if others is not None:
            searching |= taken & (tl.load(others + (owner - 1), taken, 0) != other)
        slot = tl.where(searching, tl.where(slot + 1 < slots, slot + 1, 0), slot)
        busy = tl.max(searching.to(tl.int32), 0)
    return slot, claimed


@triton.jit
def is_kept(label: tl.tensor, inside: tl.tensor, IGNORED: tl.constexpr) -> tl.tensor:
    """Those of the pixels `inside` whose label is not ignored."""
    for i in tl.static_range(len(IGNORED)):
        inside &= label != tl.constexpr(IGNORED).value[i]  # older Tritons cannot index the constant itself
    return inside


@triton.jit
def run_ends(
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
