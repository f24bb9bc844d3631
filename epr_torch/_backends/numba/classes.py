"""The votes of each class, in one pass whatever their number.

Every pixel meets its partners from both ends of its pairs, a vector of pixels at a time. The lanes' counts then
go to the table of each pixel's index, and at last to that of its label.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from epr_torch._awps.pairs import Window, families, offset_table
from epr_torch._awps.rule import Rule
from epr_torch._backends.contingency import unsigned
from epr_torch._backends.numba.groups import Group
from epr_torch._backends.numba.relabel import Relabelled
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import VECTOR_BYTES, lanes_of, load, splat, store
from epr_torch._backends.numba.slices import Stack, lay_out, position, stacks
from epr_torch._backends.numba.threads import run

# As many partners as a lane of one byte can count.
_PARTNERS = 255
_JUMP, _DY = range(2)


def count_group(group: Group, rule: Rule, tables: np.ndarray, threads: int) -> bool:
    """Add to the group's (n, C, 4) `tables`. Returns whether a label is no class."""
    preds, target = group.both_sides(threads)
    windows = group.windows(target, rule)
    every = [stack for axis in families(target.shape) for stack in stacks(target.shape, axis)]
    tasks = [(preds, target, windows, stack, threads if len(every) == 1 else 1) for stack in every]
    by_index = reduce(np.add, run(_count_stack, tasks, threads))

    regions = np.array([regions for regions, *_ in target.sums])
    maps, indices = np.nonzero(np.arange(regions.max()) < regions[:, None])
    labels = unsigned(target.labels[maps, indices], group.dtype)
    is_class = (labels >= 0) & (labels < tables.shape[1])
    images = maps // group.target.shape[1]
    np.add.at(tables, (images[is_class], labels[is_class]), by_index[maps, 1 + indices][is_class])
    return not is_class.all()


def _count_stack(
    preds: Relabelled, target: Relabelled, windows: Sequence[Window], stack: Stack, threads: int
) -> np.ndarray:
    dtype = np.promote_types(preds.flat.dtype, target.flat.dtype)
    sides = [lay_out(side, stack, dtype).reshape(len(windows), -1) for side in (preds, target)]
    shape = len(windows), len(target.sums) // len(windows), 1 + max(regions for regions, *_ in target.sums), 4
    # The four parities of a pixel's row and column are what threads share.
    tasks = [(*sides, windows, stack, range(first, 4, threads), shape) for first in range(min(threads, 4))]
    return reduce(np.add, run(_count_parities, tasks, threads)).reshape(len(target.sums), -1, 4)


def _count_parities(
    preds: np.ndarray, target: np.ndarray, windows: Sequence[Window], stack: Stack, parities: range, shape: Any
) -> np.ndarray:
    sums = np.zeros(shape, np.int64)
    scratch = np.empty((2, _PARTNERS), np.int64), np.empty(4 * VECTOR_BYTES, preds.dtype)
    for i, window in enumerate(windows):
        grid = window.grid(stack.axis)
        geometry = *stack[2:], math.lcm(grid.step_y, 2), parities.start, parities.step
        _count(preds[i], target[i], offset_table(grid), *scratch, geometry, sums[i])
    return sums


@kernel
def _count(preds: Any, target: Any, offsets: Any, partners: Any, counts: Any, geometry: Any, sums: Any) -> None:
    """Walks down strips one vector wide, by rows that are each other's partners and so stay in the cache."""
    slices, height, width, pitch, length, stride, first_parity, parity_step = geometry
    for parity in range(first_parity, 4, parity_step):
        for x in range(parity & 1, width, 2 * lanes_of(preds)):
            done = 0
            while done < 2 * len(offsets):
                n, done = _list_partners(offsets, done, parity >> 1, x, lanes_of(preds), width, pitch, partners)
                rows = min(stride, height - (parity >> 1) + 1) >> 1
                for column in range(len(sums) * slices * rows if n else 0):
                    layer, annotator = column // rows, column // (rows * slices)
                    for y in range((parity >> 1) + 2 * (column % rows), height, stride):
                        here = layer * length + position(y, x, pitch)
                        _count_vector(
                            preds, target, here - annotator * len(preds), here, -y, height - y, partners, n, counts
                        )
                        _add_lanes(
                            target, here, min(lanes_of(preds), (width - x + 1) >> 1), counts, sums[annotator]
                        )


@helper
def _list_partners(
    offsets: Any, done: int, row: int, x: int, lanes: int, width: int, pitch: int, partners: Any
) -> tuple[int, int]:
    """List where a strip's pixels have partners, first as anchors and then as the anchors' partners.

    Of both kinds together, `done` have been looked at. Returns the list's length, and the new `done`.
    """
    n = 0
    while done < 2 * len(offsets) and n < _PARTNERS:
        back = done >= len(offsets)
        o, sign = (done - len(offsets), -1) if back else (done, 1)
        sweep, dy, dx = offsets[o, 0], sign * offsets[o, 1], sign * offsets[o, 2]
        anchor_y, anchor_x = (row + dy, x + dx) if back else (row, x)
        if anchor_y & 1 == sweep and anchor_x & 1 == sweep and -2 * lanes < x + dx < width:
            partners[_JUMP, n], partners[_DY, n] = position(dy, x + dx, pitch) - position(0, x, pitch), dy
            n += 1
        done += 1
    return n, done


@helper
def _count_vector(
    preds: Any,
    target: Any,
    in_preds: int,
    in_target: int,
    top: int,
    bottom: int,
    partners: Any,
    n: int,
    counts: Any,
) -> None:
    """Fill `counts` with a vector each of n00, n01, n10 and n11. A partner's dy must be in range(top, bottom)."""
    lanes = lanes_of(preds)
    predicted, label = load(preds, in_preds, lanes), load(target, in_target, lanes)
    votes = together = joined = both = zero = splat(preds, 0, lanes)
    for o in range(n):
        if top <= partners[_DY, np.uint64(o)] < bottom:
            jump = partners[_JUMP, np.uint64(o)]
            other = load(target, in_target + jump, lanes)
            same = (load(preds, in_preds + jump, lanes) == predicted) & (other != zero)
            votes -= other != zero
            together -= other == label
            joined -= same
            both -= same & (other == label)
    store(counts, 0, votes - together - joined + both)
    store(counts, lanes, joined - both)
    store(counts, 2 * lanes, together - both)
    store(counts, 3 * lanes, both)


@helper
def _add_lanes(target: Any, here: int, pixels: int, counts: Any, sums: Any) -> None:
    """Add the first lanes' counts to the tables of their indices, run by run. Nobody reads that of index 0."""
    lanes, lane = lanes_of(target), 0
    while lane < pixels:
        index = target[np.uint64(here + lane)]
        n00 = n01 = n10 = n11 = np.int64(0)
        while lane < pixels and target[np.uint64(here + lane)] == index:
            n00 += np.int64(counts[np.uint64(lane)])
            n01 += np.int64(counts[np.uint64(lanes + lane)])
            n10 += np.int64(counts[np.uint64(2 * lanes + lane)])
            n11 += np.int64(counts[np.uint64(3 * lanes + lane)])
            lane += 1
        sums[index, 0] += n00
        sums[index, 1] += n01
        sums[index, 2] += n10
        sums[index, 3] += n11
