"""Sparse contingency tables by hashing: one look-up for each run in which neither side changes.

Memory follows the number of cells, whatever the ids are. A slot holds 0, or in its low bits one more than a cell's
number. Its other bits hold part of the cell's hash, so that a look-up hardly ever has to read another cell.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from epr_torch._backends.numba.groups import Group
from epr_torch._backends.numba.runs import GOLDEN, SCAN, hash_slots, run_ends
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import lowest_bit, prefetch
from epr_torch._backends.numba.strides import contiguous
from epr_torch._backends.numba.threads import parts, run

T = TypeVar("T")

_FIRST_ROOM = 1 << 12
_GROWTH = 64
# Look-ups in a table that has outgrown the cache are prepared this far ahead.
_CACHED, _AHEAD = 1 << 16, 32
# Each pair of labels below this has a slot of its own, after the hashed ones.
_SMALL = 1 << 8
# The rows of a table of cells.
_PREDICTED, _ANNOTATED, _COUNT = range(3)


def summaries(summary: Callable[..., T], image: Group, threads: int) -> list[T]:
    """For each annotator, `summary` of the cells' predicted labels, annotated labels and counts, in any order."""
    # The pixels may come in any order too, so the target is read as it lies.
    order = 0, *sorted((1, 2, 3), key=image.target[0].strides.__getitem__, reverse=True)
    preds, annotations = (contiguous(side.transpose(order)) for side in (image.preds, image.target[0]))
    preds, annotations = preds.ravel(), annotations.reshape(len(annotations), -1)
    tasks = [(summary, preds, one, image.ignored, math.ceil(threads / len(annotations))) for one in annotations]
    return run(_summary, tasks, threads)


def _summary(summary: Callable[..., T], a: np.ndarray, b: np.ndarray, ignored: np.ndarray, threads: int) -> T:
    """Threads share a map's pixels where annotators are too few. The first part makes room for the others too."""
    tasks = [
        (a[start:stop], b[start:stop], stop - start if start else len(a)) for start, stop in parts(len(a), threads)
    ]
    first, *others = run(_Cells, tasks, threads)
    for other in others:
        first.add(other)
    cells = first.cells[:, : first.used]
    return summary(*(cells.compress(~np.isin(cells[_ANNOTATED], ignored), 1) if len(ignored) else cells))


class _Cells:
    """A hash table with a column for each pair of labels that occurs: the two labels, and the number of pixels."""

    def __init__(self, a: np.ndarray, b: np.ndarray, expected: int) -> None:
        """Count two rows of labels. The table grows as if it were to take so many pixels."""
        self.cells, self.used, done = np.empty((3, 0), np.int64), 0, 0
        self._grow(_FIRST_ROOM)
        while True:
            self.used, done = _count(a, b, done, *self.slots, self.cells, self.used)
            if done == len(a):
                return
            # Room for the rest if it goes on alike, but noise shows all of its few cells at the start.
            growth = min(_GROWTH, max(2, 1.05 * expected / done))
            self._grow(min(int(growth * self.used), self.used + expected - done))

    def add(self, other: "_Cells") -> None:
        if self.used + other.used > self.cells.shape[1]:
            self._grow(self.used + other.used)
        self.used = _merge(other.cells, other.used, *self.slots, self.cells, self.used)

    def _grow(self, room: int) -> None:
        old, self.cells = self.cells, np.empty((3, room), np.int64)
        self.slots = hash_slots(room, spare=_SMALL * _SMALL)
        if self.used:
            _merge(old, self.used, *self.slots, self.cells, 0)


@kernel
def _merge(more: Any, count: int, slots: Any, shift: int, cells: Any, used: int) -> int:
    """Add the first `count` of `more` to the `used` cells, which must have room. Returns their new number."""
    for i in range(count):
        if i + _AHEAD < count:
            prefetch(slots, _hash(more[_PREDICTED, i + _AHEAD], more[_ANNOTATED, i + _AHEAD]) >> np.uint64(shift))
        used = _add(slots, shift, cells, used, more[_PREDICTED, i], more[_ANNOTATED, i], more[_COUNT, i])
    return used


@kernel
def _count(a: Any, b: Any, start: int, slots: Any, shift: int, cells: Any, used: int) -> tuple[int, int]:
    """Add pixels from `start` on to the `used` cells, while there is room. Returns how far both have got."""
    room, counts, small = cells.shape[1], cells[_COUNT], slots[len(slots) - _SMALL * _SMALL :]
    for block in range(start + 1, len(a) + 1, SCAN):
        ends = run_ends(a, block, len(a) - block) | run_ends(b, block, len(a) - block)
        while ends:
            stop = block + lowest_bit(ends)
            ends &= ends - 1
            predicted, annotated = np.int64(a[np.uint64(start)]), np.int64(b[np.uint64(start)])
            is_small = 0 <= predicted | annotated < _SMALL
            held = small[np.uint64(annotated * _SMALL + predicted)] if is_small else np.uint32(0)
            if held:  # the usual case, in as few steps as possible
                counts[held - np.uint64(1)] += stop - start
            elif used == room:
                return used, start
            else:
                if room > _CACHED:
                    ahead = np.uint64(min(start + 2 * _AHEAD, len(a) - 1))
                    prefetch(slots, _hash(np.int64(a[ahead]), np.int64(b[ahead])) >> np.uint64(shift))
                used = _add(slots, shift, cells, used, predicted, annotated, stop - start)
            start = stop
    return used, start


@helper
def _add(slots: Any, shift: int, cells: Any, used: int, predicted: int, annotated: int, pixels: int) -> int:
    """Add pixels to the cell of two labels, which may be a new one. Returns the number of cells."""
    last = len(slots) - _SMALL * _SMALL - 1  # also the mask of a slot's low bits
    if 0 <= predicted | annotated < _SMALL:
        slot, tag = np.int64(last + 1 + annotated * _SMALL + predicted), np.int64(0)
    else:
        hashed = _hash(predicted, annotated)
        slot, tag = np.int64(hashed >> np.uint64(shift)), np.int64(np.uint32(hashed)) & ~last
        while slots[np.uint64(slot)]:
            held = np.int64(slots[np.uint64(slot)])
            if held & ~last == tag:
                cell = np.uint64((held & last) - 1)
                if cells[_PREDICTED, cell] == predicted and cells[_ANNOTATED, cell] == annotated:
                    break
            slot = (slot + 1) & last
    held = np.int64(slots[np.uint64(slot)])
    if held:
        cells[_COUNT, np.uint64((held & last) - 1)] += pixels
        return used
    cell = np.uint64(used)
    cells[_PREDICTED, cell], cells[_ANNOTATED, cell], cells[_COUNT, cell] = predicted, annotated, pixels
    slots[np.uint64(slot)] = tag | (used + 1)
    return used + 1


@helper
def _hash(predicted: int, annotated: int) -> Any:
    mixed = np.uint64(predicted) * GOLDEN
    return ((mixed ^ (mixed >> np.uint64(32))) + np.uint64(annotated)) * GOLDEN
