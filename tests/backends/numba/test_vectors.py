"""No kernel's vectors are taken apart into scalars for AVX2, AVX-512 or NEON, as its assembly shows."""

import platform
import re

import pytest

from tests.backends.numba import assembly

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="Numba compiles for x86 on x86 only")

# An instruction that moves one lane into or out of a vector or a mask.
LANE_MOVE = re.compile(
    r"^\s+(vp(extr|insr)[bwdq]|v(extract|insert)ps|kshift\w+"
    r"|[us]mov|(mov|ins|ld1|st1)\s.*\.[bhsd]( \})?\[\d+\])[\s,]",
    re.MULTILINE,
)
# Summing a vector's lanes takes a few. Taking the shortest vector of indices apart takes 16.
MOST_LANE_MOVES = 11
# The comparison of a register full of indices, by their dtype.
COMPARISON = {
    "AVX2": {"uint8": r"vpcmpeqb.*%ymm", "uint16": r"vpcmpeqw.*%ymm"},
    "AVX-512": {"uint8": r"vpcmpeqb.*%zmm", "uint16": r"vpcmpeqw.*%zmm"},
    "NEON": {"uint8": r"cmeq.*\.16b", "uint16": r"cmeq.*\.8h"},
}


def lane_moves(text):
    """The most in one basic block."""
    return max(len(LANE_MOVE.findall(block)) for block in re.split(r"^\.LBB\w+:", text, flags=re.MULTILINE))


@pytest.fixture(scope="module")
def variants():
    return assembly.variants(assembly.use_every_kernel)


@pytest.mark.parametrize("width", assembly.WIDTHS, ids=lambda width: width[0])
def test_vectors_stay_whole(variants, width):
    found = assembly.assemble(variants, *width)
    moves = {(target, name): lane_moves(text) for target, texts in found.items() for name, text in texts.items()}
    assert {kernel: count for kernel, count in moves.items() if count > MOST_LANE_MOVES} == {}
    for target, texts in found.items():
        for dtype, comparison in COMPARISON[target].items():
            for kernel in ("agreement", "table", "terms"):
                assert re.search(comparison, texts[f"counts.{kernel}-{dtype}-{dtype}-int64-int64"])


@pytest.mark.parametrize(
    "target", [target for targets in assembly.WIDTHS.values() for target in targets.values()], ids=str
)
def test_work_lane_by_lane_is_noticed(target):
    # None of the three can divide a vector of integers.
    code = """define <16 x i16> @f(<16 x i16> %a, <16 x i16> %b) {
        %quotient = udiv <16 x i16> %a, %b
        ret <16 x i16> %quotient
    }"""
    assert lane_moves(assembly.lowered(code, *target)) > MOST_LANE_MOVES
