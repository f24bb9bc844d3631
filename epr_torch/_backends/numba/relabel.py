"""Label maps as small indices. Region boxes come from the same pass.

Labels are numbered from 1 as they turn up, so indices are narrow however large the ids are. Index 0 is an
ignored pixel, and never votes.
"""

from typing import Any, NamedTuple

import numpy as np

from epr_torch._awps.rule import RegionSums
from epr_torch._backends.numba.runs import BOX, GOLDEN, SCAN, add_run, box_sums, hash_slots, read_ahead, run_ends
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import (
    bits,
    convert,
    lanes_of,
    load_part,
    lowest_bit,
    splat,
    store,
)
from epr_torch._backends.numba.strides import contiguous

# The dtypes to try, each with room for so many labels in a map.
_ROOMS = (np.uint8, 2**8 - 1), (np.uint16, 2**16 - 1), (np.uint32, 2**20), (np.uint32, 2**31)
# The indices that a vector may read or write past the last.
OVERHANG = 64
_NOTHING = np.empty(0, np.int64)


class Relabelled(NamedTuple):
    """Label maps of one size: each annotator's for each of a few volumes."""

    flat: np.ndarray
    """The indices in C order, and then room for a vector to hang over."""
    shape: tuple[int, ...]
    """(maps, D, H, W)"""
    sums: RegionSums = ()
    labels: np.ndarray = _NOTHING
    """For each map, the label of each index from 1 on, as far as it has regions."""


def relabel_target(annotations: np.ndarray, ignored: np.ndarray) -> Relabelled:
    """Relabel (B, K, D, H, W) labels in the narrowest dtype that numbers each map's, and holds K with a sign."""
    images, annotators, *sides = annotations.shape
    shape = images * annotators, *sides
    labels, sums = contiguous(annotations).ravel(), np.empty((shape[0], 4), np.int64)
    for dtype, room in _ROOMS:
        if 2 * annotators <= room:
            indices = np.empty(len(labels) + OVERHANG, dtype)
            # Entry 0 is none, and the ignored labels come next.
            entries = len(ignored) + min(room, len(labels) // shape[0])
            found = np.empty((shape[0], 1 + entries), np.int64)
            table = *hash_slots(entries), found, np.empty((1 + entries, BOX), np.int64)
            if _relabel(labels, ignored, indices, shape, *table, sums):
                return Relabelled(indices, shape, sums.tolist(), found[:, 1 + len(ignored) :])
            del indices, found, table
    raise ValueError('A map has more than 2**31 labels. Pass backend="torch".')


def relabel_prediction(labels: np.ndarray) -> Relabelled:
    """Relabel (B, D, H, W) maps, which need no boxes."""
    flat, indices = contiguous(labels).ravel(), np.empty(labels.size + OVERHANG, np.uint8)
    if _relabel_bytes(flat, indices):
        return Relabelled(indices, labels.shape)
    del indices  # so that large ids need no more memory than small ones
    return relabel_target(flat.reshape(labels.shape)[:, None], _NOTHING)


@kernel
def _relabel(
    labels: Any,
    ignored: Any,
    indices: Any,
    shape: Any,
    slots: Any,
    shift: int,
    found: Any,
    boxes: Any,
    sums: Any,
) -> bool:
    """Returns whether the table had room."""
    maps, depth, height, width = shape
    lanes, row = lanes_of(indices), 0
    for k in range(maps):
        label_of = found[k]
        for i in range(len(slots) if k else 0):
            slots[i] = 0
        for i in range(len(ignored)):
            slots[_find(slots, label_of, shift, ignored[i])] = i + 1
            label_of[i + 1] = ignored[i]
        used = len(ignored)
        for z in range(depth):
            for y in range(height):
                start = 0
                for block in range(1, width + 1, SCAN):
                    ends = run_ends(labels, row + block, width - block)
                    while ends:
                        stop = block + lowest_bit(ends)
                        ends &= ends - 1
                        label = labels[np.uint64(row + start)]
                        slot = _find(slots, label_of, shift, label)
                        is_new = slots[slot] == 0
                        if is_new:
                            if used == len(label_of) - 1:
                                return False
                            used += 1
                            slots[slot], label_of[used] = used, label
                        entry = slots[slot]
                        add_run(boxes, entry, is_new, z, y, start, stop)
                        index = max(int(entry) - len(ignored), 0)
                        while start < stop:  # the next run overwrites what spills over
                            store(indices, row + start, splat(indices, index, lanes))
                            start += lanes
                        start = stop
                row += width
        sums[k, 0], sums[k, 1], sums[k, 2], sums[k, 3] = box_sums(boxes, len(ignored) + 1, used + 1)
    return True


@kernel
def _relabel_bytes(labels: Any, indices: Any) -> bool:
    """A short cut: each label plus 1. False unless all are from 0 to 254.

    Its cost does not depend on the number of runs, which is large for an untrained network.
    """
    zero, one = splat(indices, 0, SCAN), splat(indices, 1, SCAN)
    high, none = splat(labels, ~255, SCAN), splat(labels, 0, SCAN)
    for block in range(0, len(labels), SCAN * SCAN):
        seen, wrapped = none, zero
        for at in range(block, min(block + SCAN * SCAN, len(labels)), SCAN):
            read_ahead(labels, at)
            values = load_part(labels, at, len(labels) - at, SCAN)
            narrow = convert(indices, values) + one
            store(indices, at, narrow)
            seen |= values
            wrapped |= narrow == zero
        if bits(wrapped) or bits((seen & high) != none):
            return False
    return True


@helper
def _find(slots: Any, label_of: Any, shift: int, label: int) -> Any:
    """The slot that holds `label`, or the empty one where it belongs."""
    slot = (np.uint64(label) * GOLDEN) >> np.uint64(shift)
    while slots[slot] != 0 and label_of[slots[slot]] != label:
        slot = (slot + np.uint64(1)) & np.uint64(len(slots) - 1)
    return slot
