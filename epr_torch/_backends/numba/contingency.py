"""Sparse contingency tables by hashing: one look-up for each run in which neither side changes.

Memory follows the number of cells, whatever the ids are.
"""

import math
from typing import Any

import numpy as np

from epr_torch._backends.contract import Contingency
from epr_torch._backends.numba.runs import GOLDEN, SCAN, hash_slots, run_ends
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import lowest_bit, prefetch
from epr_torch._backends.numba.threads import parts, run

_FIRST_ROOM = 1 << 12
_GROWTH = 64
# Look-ups in a table that has outgrown the cache are prepared this far ahead.
_CACHED, _AHEAD = 1 << 16, 24
# Each pair of labels below this has a slot of its own, after the hashed ones.
_SMALL = 1 << 8
_PREDICTED, _ANNOTATED, _COUNT = range(3)


def tables(
    labels: np.ndarray, annotations: np.ndarray, ignored: np.ndarray, ordered: bool, threads: int
) -> list[Contingency]:
    """One image's part of `Backend.contingency`. Threads share a map's pixels where annotators are too few."""
    a, cuts = labels.ravel(), parts(labels.size, math.ceil(threads / len(annotations)))
    tasks = [
        (a[start:stop], b[start:stop]) for b in annotations.reshape(len(annotations), -1) for start, stop in cuts
    ]
    cells = run(_cells, tasks, threads)
    return [_table(cells[i : i + len(cuts)], ignored, ordered) for i in range(0, len(cells), len(cuts))]


def _cells(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A row for each pair of labels that occurs: the two labels, and the number of pixels."""
    a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
    cells, used, done = np.empty((_FIRST_ROOM, 3), np.int64), 0, 0
    while True:
        slots = _slots(cells)
        used, done = _count(a, b, done, *slots, cells, used and _index(*slots, cells, used))
        if done == len(a):
            return cells[:used].copy() if 2 * used < len(cells) else cells[:used]
        # Room for the rest if it goes on alike, but noise shows all of its few cells at the start.
        growth = min(_GROWTH, 2 * len(a) // done)
        full, cells = cells, np.empty((min(growth * used, used + len(a) - done), 3), np.int64)
        cells[:used] = full


def _slots(cells: np.ndarray) -> tuple[np.ndarray, int]:
    return hash_slots(len(cells), spare=_SMALL * _SMALL)


def _table(found: list[np.ndarray], ignored: np.ndarray, ordered: bool) -> Contingency:
    """One table from the cells of a map's parts."""
    cells = found[0]
    if len(found) > 1:
        cells = np.concatenate(found)
        cells = cells[: _index(*_slots(cells), cells, len(cells))]
    if len(ignored):
        cells = cells[~np.isin(cells[:, _ANNOTATED], ignored)]
    rows, columns, counts = cells.T
    if not len(counts):
        return Contingency(rows, columns, counts)
    rows, columns = _numbered(rows, ordered), _numbered(columns, ordered)
    order = (rows * (columns.max() + 1) + columns).argsort() if ordered else slice(None)
    return Contingency(rows[order], columns[order], counts[order])


def _numbered(labels: np.ndarray, without_gaps: bool) -> np.ndarray:
    """Numbers from 0 in the order of the labels, at most a few times as high as those are many."""
    low, high = int(labels.min()), int(labels.max())
    if high - low > 2 * len(labels) + _FIRST_ROOM:
        return np.unique(labels, return_inverse=True)[1].astype(np.int64, copy=False)
    numbers = labels - np.int64(low)
    if not without_gaps:
        return numbers
    present = np.zeros(high - low + 1, np.bool_)
    present[numbers] = True
    return present.cumsum(dtype=np.int64)[numbers] - 1


@kernel
def _index(slots: Any, shift: int, cells: Any, count: int) -> int:
    """Enter the first `count` cells in empty slots, and merge those that are equal. Returns how many are left."""
    used = 0
    for i in range(count):
        if i + _AHEAD < count:
            prefetch(slots, _hash(cells[i + _AHEAD, _PREDICTED], cells[i + _AHEAD, _ANNOTATED], shift))
        predicted, annotated, pixels = cells[i, _PREDICTED], cells[i, _ANNOTATED], cells[i, _COUNT]
        used = _add(
            slots, _find(slots, cells, shift, predicted, annotated), cells, used, predicted, annotated, pixels
        )
    return used


@kernel
def _count(a: Any, b: Any, start: int, slots: Any, shift: int, cells: Any, used: int) -> tuple[int, int]:
    """Add pixels from `start` on to the `used` cells, while there is room. Returns how far both have got."""
    for block in range(start + 1, len(a) + 1, SCAN):
        ends = run_ends(a, block, len(a) - block) | run_ends(b, block, len(a) - block)
        while ends:
            stop = block + lowest_bit(ends)
            ends &= ends - 1
            if len(cells) > _CACHED and start + _AHEAD < len(a):
                prefetch(slots, _hash(a[start + _AHEAD], b[start + _AHEAD], shift))
            predicted, annotated = a[np.uint64(start)], b[np.uint64(start)]
            slot = _find(slots, cells, shift, predicted, annotated)
            if used == len(cells) and slots[slot] == 0:
                return used, start
            used = _add(slots, slot, cells, used, predicted, annotated, stop - start)
            start = stop
    return used, start


@helper
def _add(slots: Any, slot: Any, cells: Any, used: int, predicted: int, annotated: int, pixels: int) -> int:
    """Add pixels to a slot's cell, which may be a new one. Returns the number of cells."""
    if slots[slot] == 0:
        cells[used, _PREDICTED], cells[used, _ANNOTATED], cells[used, _COUNT] = predicted, annotated, 0
        used += 1
        slots[slot] = used
    cells[slots[slot] - np.uint64(1), _COUNT] += pixels
    return used


@helper
def _find(slots: Any, cells: Any, shift: int, predicted: int, annotated: int) -> Any:
    """The slot that holds one more than this cell's row in `cells`, or the empty one where it belongs."""
    hashed = len(slots) - _SMALL * _SMALL
    if 0 <= np.int64(predicted) | np.int64(annotated) < _SMALL:
        return np.uint64(hashed + annotated * _SMALL + predicted)
    slot = _hash(predicted, annotated, shift)
    while slots[slot] != 0:
        cell = slots[slot] - np.uint64(1)
        if cells[cell, _PREDICTED] == predicted and cells[cell, _ANNOTATED] == annotated:
            break
        slot = (slot + np.uint64(1)) & np.uint64(hashed - 1)
    return slot


@helper
def _hash(predicted: int, annotated: int, shift: int) -> Any:
    mixed = np.uint64(np.int64(predicted)) * GOLDEN
    return (((mixed ^ (mixed >> np.uint64(32))) + np.uint64(np.int64(annotated))) * GOLDEN) >> np.uint64(shift)
