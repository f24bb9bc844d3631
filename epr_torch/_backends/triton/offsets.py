"""From region sums to each image's offsets, in one launch: `_awps` again, for a device that is not waited for.

The steps must be the host's to the last bit, so they come from the same float64 operations in the same order,
none of them fused. `math.fsum` rounds an exact sum once. Its terms here are at least 1, hence multiples of
2**-52, and integers add their whole parts and their fractions exactly; joining the two is that one rounding.
"""

import math
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._awps.pairs import Window
from epr_torch._awps.rule import SLACK, Rule
from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.floats import from_bits
from epr_torch._backends.triton.layout import Sides, place_of


class Offsets(NamedTuple):
    """The offsets that fit an image, for the pixels of each parity."""

    table: Tensor
    """int32 (B, parities, rows, 4). Row 0 starts with the number of the rows (dz, dy, dx, distance) after it."""
    rows: int


def list_offsets(sums: Tensor, sides: Sides, rule: Rule | Window, both_ends: bool) -> Offsets:
    """Each pair from its anchor and, if `both_ends`, from its other end too.

    A `Window` is that of every image. A `Rule` is applied to the (B, K, 4) region sums, and must give windows
    within MAX_WINDOW.
    """
    images, annotators, _ = sums.shape
    if isinstance(rule, Window):
        annotators, alpha, beta, fixed, most = 0, 1.0, 1.0, rule, rule.counts
    else:
        alpha, beta, fixed = rule.alpha, rule.beta, rule.window([math.nan])
        # Rounding makes a step at most a third shorter than beta asks for.
        most = (math.ceil(1.5 * alpha / beta) + 1,) * 3
    depth, height, width = map(min, sides, most)
    volume = sides.depth > 1
    window = height * width + volume * depth * (height + width)
    # A pixel anchors one sweep at most, but may be the other end in both.
    rows = 1 + window * (3 if both_ends else 1)
    table = sums.new_empty(images, 8 if volume else 4, rows, 4, dtype=torch.int32)
    runtime.launch(
        _offset_kernel,
        images,
        *(table, rows, sums, annotators, *map(runtime.bits, (alpha, beta, SLACK))),
        *(*map(min, fixed.steps, sides), *map(min, fixed.counts, sides), *sides),
        sweeps=4 if both_ends else 2,
        PARITIES=table.shape[1],
        # A larger block spills registers under some Tritons.
        BLOCK=runtime.block(16, 4 * window, 4096),
        enable_fp_fusion=False,
    )
    return Offsets(table, rows)


@runtime.kernel()
def _offset_kernel(
    table: tl.tensor,
    rows: tl.tensor,
    sums: tl.tensor,
    annotators: tl.tensor,
    alpha: tl.tensor,
    beta: tl.tensor,
    slack: tl.tensor,
    step_z: tl.tensor,
    step_y: tl.tensor,
    step_x: tl.tensor,
    count_z: tl.tensor,
    count_y: tl.tensor,
    count_x: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    sweeps: tl.tensor,
    PARITIES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """`sweeps` counts the even and the odd one, and then the same two from their pairs' other ends.

    The given steps and counts are for an image in which none of the `annotators` has a region.
    """
    image, axis = tl.program_id(0).to(tl.int64), tl.arange(0, 4)
    size = _granularity(sums + image * annotators * 4, annotators)
    steps, counts = _window(size, from_bits(alpha), from_bits(beta), from_bits(slack))
    steps = tl.where(size > 0, steps, step_z * (axis == 0) + step_y * (axis == 1) + step_x * (axis >= 2))
    counts = tl.where(size > 0, counts, count_z * (axis == 0) + count_y * (axis == 1) + count_x * (axis >= 2))
    sides = depth * (axis == 0) + height * (axis == 1) + width * (axis >= 2)
    counts = tl.minimum(counts, (sides - 1) // steps + 1)

    parity = tl.arange(0, PARITIES)[:, None]
    table += (image * PARITIES + parity) * rows * 4
    listed = parity * 0
    for across in range(3 if PARITIES == 8 else 1):
        # The axes of the slices' rows and columns.
        r, c = tl.where(across == 0, 1, 0), tl.where(across == 2, 1, 2)
        step_r, count_r = tl.sum(steps * (axis == r), 0), tl.sum(counts * (axis == r), 0)
        step_c, count_c = tl.sum(steps * (axis == c), 0), tl.sum(counts * (axis == c), 0)
        for first in range(0, sweeps * count_r * count_c, BLOCK):
            n = first + tl.arange(0, BLOCK)[None, :]
            sweep, i, j = n // count_c // count_r, n // count_c % count_r, n % count_c
            odd, back = sweep & 1, sweep >> 1
            down, right = (1 - 2 * back) * i * step_r, (1 - 2 * back) * (1 - 2 * odd) * j * step_c
            # The anchor is the pixel itself, or its partner if the pair is seen from behind.
            taken = (sweep < sweeps) & tl.where(odd == 1, (i > 0) & (j > 0), (i > 0) | (j > 0))
            taken &= ((parity >> 2 - r) + back * down & 1 == odd) & ((parity >> 2 - c) + back * right & 1 == odd)

            dz, dx = tl.where(r == 0, down, 0), tl.where(c == 2, right, 0)
            dy = down + right - dz - dx
            x = parity & 1
            distance = place_of(dz, dy, x + dx, height, width) - x * ((width + 1) >> 1)
            entry = table + (listed + tl.cumsum(taken.to(tl.int32), 1)) * 4
            tl.store(entry, dz, taken)
            tl.store(entry + 1, dy, taken)
            tl.store(entry + 2, dx, taken)
            tl.store(entry + 3, distance, taken)
            listed += tl.sum(taken.to(tl.int32), 1)[:, None]
    tl.store(table, listed)


@triton.jit
def _granularity(sums: tl.tensor, annotators: tl.tensor) -> tl.tensor:
    """`granularity_of` for depth, height and width (and the width again), or 0 without a region."""
    extents = sums + tl.minimum(tl.arange(0, 4) + 1, 3)
    whole = tl.full([4], 0, tl.int64)
    fraction, voters = whole, whole
    for k in range(annotators):
        regions = tl.load(sums + 4 * k)
        box = tl.load(extents + 4 * k).to(tl.float64) / tl.maximum(regions, 1).to(tl.float64)
        fraction += ((box - tl.floor(box)) * 2.0**52).to(tl.int64)
        whole += box.to(tl.int64) + (fraction >> 52)
        fraction &= 2**52 - 1
        voters += regions > 0
    total = whole.to(tl.float64) + fraction.to(tl.float64) * 2.0**-52
    return total / tl.maximum(voters, 1).to(tl.float64)


@triton.jit
def _window(size: tl.tensor, alpha: tl.tensor, beta: tl.tensor, slack: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """`Rule.window`."""
    steps = tl.maximum(tl.floor(beta * size + 0.5 + slack).to(tl.int32), 1)
    return steps, tl.maximum(tl.ceil(alpha * size / steps.to(tl.float64) - slack).to(tl.int32), 2)
