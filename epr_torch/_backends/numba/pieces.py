"""The boxes of a map's connected pieces, by union-find on its runs. Corners count as touching."""

from typing import Any

import numpy as np

from epr_torch._awps.rule import RegionSums
from epr_torch._backends.numba.codes import Codes
from epr_torch._backends.numba.runs import BOX, SCAN, add_run, box_sums, run_ends
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import lowest_bit

# The columns of a table of runs. A run's parent is an earlier run of its piece, or itself.
_START, _STOP, _CODE, _PARENT = range(4)


def piece_sums(codes: Codes) -> RegionSums:
    """The region sums with each piece as a region."""
    maps, depth, height, width = codes.shape
    sums = []
    for flat in codes.flat[: maps * depth * height * width].reshape(maps, -1):
        most = np.count_nonzero(flat[1:] != flat[:-1]) + depth * height
        runs, boxes = np.empty((most, 4), np.int64), np.empty((most, BOX), np.int64)
        sums.append(_piece_sums(flat, height, width, np.empty(depth * height + 1, np.int64), runs, boxes))
    return sums


@kernel
def _piece_sums(codes: Any, height: int, width: int, firsts: Any, runs: Any, boxes: Any) -> tuple[int, ...]:
    """`firsts` gets each row's first run."""
    count = firsts[0] = 0
    for row in range(len(firsts) - 1):
        start = 0
        for block in range(1, width + 1, SCAN):
            ends = run_ends(codes, row * width + block, width - block)
            while ends:
                stop = block + lowest_bit(ends)
                ends &= ends - 1
                runs[count, _START], runs[count, _STOP] = start, stop
                runs[count, _CODE], runs[count, _PARENT] = codes[row * width + start], count
                count += runs[count, _CODE] != 0
                start = stop
        firsts[row + 1] = count
        # The three nearest rows of the slice before, and then the row above.
        y = row % height
        for dz, dy in ((-1, -1), (-1, 0), (-1, 1), (0, -1)):
            other = row + dz * height + dy
            if other >= 0 and 0 <= y + dy < height:
                _link(runs, firsts[row], count, firsts[other], firsts[other + 1])

    pieces = 0
    for row in range(len(firsts) - 1):
        z, y = divmod(row, height)
        for i in range(firsts[row], firsts[row + 1]):
            # Earlier runs already hold their piece's number in place of a parent.
            is_new = runs[i, _PARENT] == i
            runs[i, _PARENT] = piece = pieces if is_new else runs[runs[i, _PARENT], _PARENT]
            pieces += is_new
            add_run(boxes, piece, is_new, z, y, runs[i, _START], runs[i, _STOP])
    return box_sums(boxes, 0, pieces)


@helper
def _link(runs: Any, first: int, last: int, other: int, others_end: int) -> None:
    """Join the runs of two rows that touch and have one code."""
    for i in range(first, last):
        while other < others_end and runs[other, _STOP] < runs[i, _START]:
            other += 1
        for j in range(other, others_end):
            if runs[j, _START] > runs[i, _STOP]:
                break
            if runs[j, _CODE] == runs[i, _CODE]:
                a, b = _root(runs, i), _root(runs, j)
                runs[max(a, b), _PARENT] = min(a, b)


@helper
def _root(runs: Any, i: int) -> int:
    while runs[i, _PARENT] != i:
        runs[i, _PARENT] = runs[runs[i, _PARENT], _PARENT]
        i = runs[i, _PARENT]
    return i
