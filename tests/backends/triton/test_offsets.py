"""The device's offsets against the host's rule, above all where that rounds."""

import math
import random

import pytest
import torch

from epr_torch._awps.pairs import families, offset_table
from epr_torch._awps.rule import Rule, granularity_of
from epr_torch._backends.triton.layout import Sides
from epr_torch._backends.triton.offsets import list_offsets
from tests.conftest import TRITON_DEVICE

DEVICE = TRITON_DEVICE


def on_the_host(sums, sides, rule, both_ends):
    """For each parity, its sorted (dz, dy, dx)."""
    window, found = rule.window(rule.granularity or granularity_of(sums)), [[] for _ in range(8)]
    for across in families(sides):
        for sweep, *offset in offset_table(window.grid(across)).tolist():
            offset.insert(across, 0)
            for free in range(2 if sides.depth > 1 else 1):
                anchor = [free if axis == across else sweep for axis in range(3)]
                ends = [(anchor, offset), (map(sum, zip(anchor, offset, strict=True)), [-d for d in offset])]
                for (z, y, x), delta in ends[: 1 + both_ends]:
                    if all(abs(d) < side for d, side in zip(delta, sides, strict=True)):
                        found[z % 2 * 4 + y % 2 * 2 + x % 2].append(delta)
    return [sorted(offsets) for offsets in found[: 8 if sides.depth > 1 else 4]]


def assert_as_on_the_host(sums, sides, rule, both_ends=False):
    table, rows = list_offsets(torch.tensor([sums], device=DEVICE), sides, rule.fixed() or rule, both_ends)
    assert table[0, :, 0, 0].max() < rows
    found = [sorted(part[1 : 1 + part[0, 0], :3].tolist()) for part in table[0].cpu()]
    assert found == on_the_host(sums, sides, rule, both_ends)


def either_side(function, low, high):
    """The two neighbouring floats between which `function` changes."""
    assert function(low) != function(high)
    while math.nextafter(low, high) < high:
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) == function(low) else (low, middle)
    return low, high


def awkward_sums(seed):
    """Annotators whose mean width comes out differently if it is summed from left to right."""
    rng = random.Random(seed)
    while True:
        counts = [rng.randint(3, 99) for _ in range(rng.randint(3, 7))]
        sums, total = [[n, n, 5 * n, rng.randint(20 * n, 400 * n)] for n in counts], 0.0
        for regions, *_, widths in sums:
            total += widths / regions
        if total / len(sums) != granularity_of(sums)[2]:
            return [*sums, [0, 0, 0, 0]]


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("option", "moves", "span"), [("beta", 0, (0.1, 0.2)), ("alpha", 1, (0.5, 0.9))])
def test_measured_sizes_at_the_last_bit_of_a_rounding(seed, option, moves, span):
    sums = awkward_sums(seed)

    def rule(value):
        return Rule(0.55, 0.15, None, False)._replace(**{option: value})

    for value in either_side(lambda value: rule(value).window(granularity_of(sums))[moves][2], *span):
        assert_as_on_the_host(sums, Sides(1, 9, 1000), rule(value))


@pytest.mark.parametrize("both_ends", [False, True])
@pytest.mark.parametrize(
    ("sides", "size"),
    [
        (Sides(1, 99, 99), (1, 27.2, 27.2)),  # the most offsets that the rule can give
        (Sides(1, 7, 99), (1, 40, 55)),
        (Sides(40, 41, 42), (27.2, 40, 55)),
        (Sides(2, 9, 3), (5, 8, 2**29)),
    ],
)
def test_each_parity_lists_its_own_offsets(sides, size, both_ends):
    assert_as_on_the_host([[0] * 4], sides, Rule(0.55, 0.055, size, False), both_ends)


def test_an_image_without_regions_gets_the_cheapest_window():
    assert_as_on_the_host([[0] * 4], Sides(1, 9, 9), Rule(0.55, 0.055, None, False))
