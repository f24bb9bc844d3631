"""Where the kernels keep each pixel, and which pixels a program takes.

Pixels whose coordinates have the same parities have the same offsets, so a program takes a tile of such pixels.
Each row is kept with its even columns first and its odd ones after them. A tile's row is then contiguous, and so
are its partners at any offset: loads coalesce, along whichever axes of a volume the offset lies.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from epr_torch._backends.triton import runtime

# Places in a map, and a coordinate plus an offset, then fit in 32 bits.
MAX_LENGTH = 2**30


class Sides(NamedTuple):
    """The size of a batch's images."""

    depth: int
    height: int
    width: int

    @property
    def pixels(self) -> int:
        return self.depth * self.height * self.width

    @property
    def length(self) -> int:
        """The places in a map. A row of odd width ends in one that is never read."""
        return self.depth * self.height * (self.width + self.width % 2)

    def tiles(self, per_thread: int, both_ends: bool) -> tuple[int, dict[str, int]]:
        """The number of programs for each image, and the constants of `locate`."""
        depth, height, width = (runtime.cdiv(side, 2) for side in self)
        columns = runtime.block(32, width, 512)
        rows = runtime.block(runtime.THREADS * per_thread // 32, depth * height, 512 // columns)
        # In an image, only the pixels whose row and column have one parity are anchors.
        parities = 8 if self.depth > 1 else 4 if both_ends else 2
        programs = parities * runtime.cdiv(depth * height, rows) * runtime.cdiv(width, columns)
        return programs, {"PARITIES": parities, "ROWS": rows, "COLUMNS": columns}

    def patches(self, per_thread: int) -> tuple[int, dict[str, int]]:
        """The same for `patch`."""
        lines, columns = self.depth * self.height, runtime.block(32, self.width, 512)
        rows = runtime.block(runtime.THREADS * per_thread // 32, lines, 4096 // columns)
        return runtime.cdiv(lines, rows) * runtime.cdiv(self.width, columns), {"ROWS": rows, "COLUMNS": columns}


@triton.jit
def place_of(z: tl.tensor, y: tl.tensor, x: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tensor:
    """A pixel's int64 index in a map."""
    return ((z.to(tl.int64) * height + y) * 2 + (x & 1)) * ((width + 1) >> 1) + (x >> 1)


@triton.jit
def scan(depth: tl.tensor, height: tl.tensor, width: tl.tensor, PIXELS: tl.constexpr) -> tuple[tl.tensor, ...]:
    """For a kernel that goes in reading order: the program's map, its pixels, and their z, y and x.

    Pixels past the last have a z past the last.
    """
    blocks = (depth * height * width + PIXELS - 1) // PIXELS
    pixel = tl.program_id(0) % blocks * PIXELS + tl.arange(0, PIXELS)
    row = pixel // width
    return (tl.program_id(0) // blocks).to(tl.int64), pixel, row // height, row % height, pixel % width


@triton.jit
def patch(
    depth: tl.tensor, height: tl.tensor, width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr
) -> tuple[tl.tensor, ...]:
    """Like `scan`, for a rectangle, which meets fewer regions. It also says which of the pixels exist."""
    across, down = (width + COLUMNS - 1) // COLUMNS, (depth * height + ROWS - 1) // ROWS
    tile, pixel = tl.program_id(0), tl.arange(0, ROWS * COLUMNS)
    row, x = tile // across % down * ROWS + pixel // COLUMNS, tile % across * COLUMNS + pixel % COLUMNS
    inside = (row < depth * height) & (x < width)
    return (tile // across // down).to(tl.int64), row * width + x, row // height, row % height, x, inside


@triton.jit
def locate(
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    PARITIES: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> tuple[tl.tensor, ...]:
    """For a kernel on pairs: the program's image and parity, and its pixels' z, y and x, and which of them exist.

    The parity has a bit for each of z, y and x. Those of one area run side by side, to share a cache.
    """
    parity = tl.program_id(0) % PARITIES * (3 if PARITIES == 2 else 1)
    tile, rows = tl.program_id(0) // PARITIES, (height + 1) >> 1
    across = (((width + 1) >> 1) + COLUMNS - 1) // COLUMNS
    down = (((depth + 1) >> 1) * rows + ROWS - 1) // ROWS
    pixel = tl.arange(0, ROWS * COLUMNS)[None, :]
    row = tile // across % down * ROWS + pixel // COLUMNS
    z = row // rows * 2 + (parity >> 2) if PARITIES == 8 else row * 0
    y = (row % rows if PARITIES == 8 else row) * 2 + (parity >> 1 & 1)
    x = (tile % across * COLUMNS + pixel % COLUMNS) * 2 + (parity & 1)
    return (tile // across // down).to(tl.int64), parity, z, y, x, (z < depth) & (y < height) & (x < width)
