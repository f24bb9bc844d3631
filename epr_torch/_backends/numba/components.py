"""The boxes of a map's connected components, by union-find on its runs. Corners count as touching."""

from typing import Any

import numpy as np

from epr_torch._awps.rule import RegionSums
from epr_torch._backends.numba.relabel import Relabelled
from epr_torch._backends.numba.runs import BOX, SCAN, add_run, box_sums, run_ends
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import lowest_bit

# The columns of a table of runs. A run's parent is an earlier run of its component, or itself.
_START, _STOP, _INDEX, _PARENT = range(4)


def component_sums(indices: Relabelled) -> RegionSums:
    """The region sums with each component as a region."""
    maps, depth, height, width = indices.shape
    sums = []
    for flat in indices.flat[: maps * depth * height * width].reshape(maps, -1):
        most = np.count_nonzero(flat[1:] != flat[:-1]) + depth * height
        runs, boxes = np.empty((most, 4), np.int64), np.empty((most, BOX), np.int64)
        sums.append(_component_sums(flat, height, width, np.empty(depth * height + 1, np.int64), runs, boxes))
    return sums


@kernel
def _component_sums(indices: Any, height: int, width: int, firsts: Any, runs: Any, boxes: Any) -> tuple[int, ...]:
    """`firsts` gets each row's first run."""
    count = firsts[0] = 0
    for row in range(len(firsts) - 1):
        start = 0
        for block in range(1, width + 1, SCAN):
            ends = run_ends(indices, row * width + block, width - block)
            while ends:
                stop = block + lowest_bit(ends)
                ends &= ends - 1
                runs[count, _START], runs[count, _STOP] = start, stop
                runs[count, _INDEX], runs[count, _PARENT] = indices[row * width + start], count
                count += runs[count, _INDEX] != 0
                start = stop
        firsts[row + 1] = count
        # The three nearest rows of the slice before, and then the row above.
        y = row % height
        for dz, dy in ((-1, -1), (-1, 0), (-1, 1), (0, -1)):
            other = row + dz * height + dy
            if other >= 0 and 0 <= y + dy < height:
                _link(runs, firsts[row], count, firsts[other], firsts[other + 1])

    components = 0
    for row in range(len(firsts) - 1):
        z, y = divmod(row, height)
        for i in range(firsts[row], firsts[row + 1]):
            # Earlier runs already hold their component's number in place of a parent.
            is_new = runs[i, _PARENT] == i
            runs[i, _PARENT] = component = components if is_new else runs[runs[i, _PARENT], _PARENT]
            components += is_new
            add_run(boxes, component, is_new, z, y, runs[i, _START], runs[i, _STOP])
    return box_sums(boxes, 0, components)


@helper
def _link(runs: Any, first: int, last: int, other: int, others_end: int) -> None:
    """Join the runs of two rows that touch and have one index."""
    for i in range(first, last):
        while other < others_end and runs[other, _STOP] < runs[i, _START]:
            other += 1
        for j in range(other, others_end):
            if runs[j, _START] > runs[i, _STOP]:
                break
            if runs[j, _INDEX] == runs[i, _INDEX]:
                a, b = _root(runs, i), _root(runs, j)
                runs[max(a, b), _PARENT] = min(a, b)


@helper
def _root(runs: Any, i: int) -> int:
    while runs[i, _PARENT] != i:
        runs[i, _PARENT] = runs[runs[i, _PARENT], _PARENT]
        i = runs[i, _PARENT]
    return i
