"""The pairs that given steps and counts stand for: the two sweeps of AWPS, in each slice of a volume."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np


class Sweep(NamedTuple):
    """Pairs each pixel whose (y % 2, x % 2) is (row, column) with (y + dy, x + dx), for all dy and dx."""

    row: int
    column: int
    dys: range
    dxs: range


class Grid(NamedTuple):
    """One slice's offsets: on each axis, `count` multiples of `step`, starting at 0."""

    step_y: int
    step_x: int
    count_y: int
    count_x: int

    def sweeps(self) -> tuple[Sweep, ...]:
        """The even sweep (in two parts, which leave out (0, 0)), then the odd sweep."""
        dys = range(0, self.count_y * self.step_y, self.step_y)
        dxs = range(0, self.count_x * self.step_x, self.step_x)
        return (
            Sweep(0, 0, dys[:1], dxs[1:]),
            Sweep(0, 0, dys[1:], dxs),
            Sweep(1, 1, dys[1:], negated(dxs[1:])),
        )


class Window(NamedTuple):
    """One image's step and count along its depth, its height and its width."""

    steps: tuple[int, ...]
    counts: tuple[int, ...]

    def grid(self, across: int) -> Grid:
        """The grid of the slices across an axis. Their rows and columns are the other two, in order."""
        rows, columns = ((1, 2), (0, 2), (0, 1))[across]
        return Grid(self.steps[rows], self.steps[columns], self.counts[rows], self.counts[columns])


def families(shape: Sequence[int]) -> tuple[int, ...]:
    """The axes that a (..., D, H, W) volume is sliced across: all three, or the first of length 1."""
    sides = tuple(shape[-3:])
    return (sides.index(1),) if 1 in sides else (0, 1, 2)


def negated(offsets: range) -> range:
    """Each offset with the other sign, in the same order."""
    return range(-offsets.start, -offsets.stop, -offsets.step)


@lru_cache(maxsize=128)
def offset_table(grid: Grid) -> np.ndarray:
    """A read-only (n, 3) table of (anchor parity, dy, dx), ordered by parity and then by dy."""
    table = _unit_table(grid.count_y, grid.count_x) * np.array((1, grid.step_y, grid.step_x), np.int64)
    table.flags.writeable = False
    return table


@lru_cache(maxsize=32)
def _unit_table(count_y: int, count_x: int) -> np.ndarray:
    """The table for steps of 1. Steps differ from image to image, but counts stay near alpha / beta."""
    sweeps = Grid(1, 1, count_y, count_x).sweeps()
    return np.array([(row, dy, dx) for row, _, dys, dxs in sweeps for dy in dys for dx in dxs], np.int64)
