"""What kernels share that walk a label map run by run."""

from typing import Any

import numpy as np

from epr_torch._backends.numba.runtime import helper
from epr_torch._backends.numba.simd import bits, line_of, load_part, prefetch

SCAN = 32
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
# Mispredicted run ends keep the CPU from reading ahead by itself.
_AHEAD = 256

# The columns of a table of boxes.
_FRONT, _BACK, _TOP, _BOTTOM, _LEFT, _RIGHT = range(6)
BOX = 6


def hash_slots(entries: int, spare: int = 0) -> tuple[np.ndarray, int]:
    """Empty slots for an open-addressing table, at most half full, and the shift from a 64-bit hash to a slot."""
    size = (2 * entries - 1).bit_length()
    return np.zeros((1 << size) + spare, np.uint32), 64 - size


@helper
def read_ahead(labels: Any, at: int) -> None:
    """Ask for `SCAN` labels that will soon be read."""
    for i in range(0, SCAN, line_of(labels)):
        prefetch(labels, at + _AHEAD + i)


@helper
def run_ends(labels: Any, at: int, remaining: int) -> int:
    """A bit for each of the next `SCAN` pixels that differs from the one before, and one after the `remaining`."""
    read_ahead(labels, at)
    inside = len(labels) - at
    ends = bits(load_part(labels, at, inside, SCAN) != load_part(labels, at - 1, inside, SCAN))
    if remaining < SCAN:
        ends = (ends & ((1 << remaining) - 1)) | (1 << remaining)
    return ends


@helper
def add_run(boxes: Any, region: Any, is_new: bool, z: int, y: int, start: int, stop: int) -> None:
    """Make a region's box hold a run. Slices come in order."""
    if is_new:
        boxes[region, _FRONT], boxes[region, _TOP], boxes[region, _LEFT] = z, y, start
        boxes[region, _BOTTOM] = boxes[region, _RIGHT] = 0
    boxes[region, _BACK] = z + 1
    boxes[region, _TOP] = min(boxes[region, _TOP], y)
    boxes[region, _BOTTOM] = max(boxes[region, _BOTTOM], y + 1)
    boxes[region, _LEFT] = min(boxes[region, _LEFT], start)
    boxes[region, _RIGHT] = max(boxes[region, _RIGHT], stop)


@helper
def box_sums(boxes: Any, start: int, stop: int) -> tuple[int, int, int, int]:
    """The number of these boxes, and their summed depths, heights and widths."""
    depths = heights = widths = 0
    for i in range(start, stop):
        depths += boxes[i, _BACK] - boxes[i, _FRONT]
        heights += boxes[i, _BOTTOM] - boxes[i, _TOP]
        widths += boxes[i, _RIGHT] - boxes[i, _LEFT]
    return stop - start, depths, heights, widths
