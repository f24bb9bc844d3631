"""What the metric's and the loss's kernels share: each pixel's partners, and the annotators' vote on them.

Blocks are (offsets, pixels). On a GPU that is one offset at a time.
"""

from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import runtime

# An offset's votes, summed over a pixel's offsets, must fit in 32 bits.
MAX_ANNOTATORS = 2**13


class Pairs(NamedTuple):
    """The arguments that describe a batch's pairs to a kernel."""

    indices: Tensor
    annotators: int
    table: Tensor
    rows: int
    depth: int
    height: int
    width: int

    @property
    def constants(self) -> dict[str, int]:
        """Those of `partners` and `vote`."""
        return {"OFFSETS": runtime.block(1, self.rows, 64), "SEVERAL": self.annotators > 1}


def half_bits(votes: int) -> int:
    """Half of a counter for so many votes. Its low half counts split pairs, and its high half joined ones."""
    return 16 if votes < 2**15 else 32


@triton.jit
def offsets_of(
    table: tl.tensor, rows: tl.tensor, image: tl.tensor, parity: tl.tensor, PARITIES: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The first of a program's offsets in the table, and their number."""
    table += (image * (8 if PARITIES == 8 else 4) + parity) * rows * 4
    return table + 4, tl.load(table)


@triton.jit
def partners(
    offsets: tl.tensor,
    left: tl.tensor,
    z: tl.tensor,
    y: tl.tensor,
    x: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    PARITIES: tl.constexpr,
    OFFSETS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """For the next of the `left` offsets: the distance to the partners' places, and whether those exist."""
    listed = None
    if OFFSETS > 1:
        listed = tl.arange(0, OFFSETS)[:, None] < left
        offsets += 4 * tl.arange(0, OFFSETS)[:, None]
    # Without a sign, what is before the first row or column is past the last. An image's anchors never look up.
    dy = tl.load(offsets + 1, listed)
    paired = dy < height - y if PARITIES == 2 else (y + dy).to(tl.uint32) < height.to(tl.uint32)
    paired &= (x + tl.load(offsets + 2, listed)).to(tl.uint32) < width.to(tl.uint32)
    if PARITIES == 8:
        paired &= (z + tl.load(offsets, listed)).to(tl.uint32) < depth.to(tl.uint32)
    if OFFSETS > 1:
        paired &= listed
    return tl.load(offsets + 3, listed), paired


@triton.jit
def vote(
    indices: tl.tensor,
    own: tl.tensor,
    inside: tl.tensor,
    distance: tl.tensor,
    paired: tl.tensor,
    annotators: tl.tensor,
    length: tl.tensor,
    SEVERAL: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """The votes for "together", and all votes. `indices` points at the pixels' `own` indices in the first map."""
    together, votes = _vote(own, tl.load(indices + distance, paired, 0))
    if SEVERAL:
        for _ in range(1, annotators):
            indices += length
            same, voting = _vote(tl.load(indices, inside, 0), tl.load(indices + distance, paired, 0))
            together += same
            votes += voting
    return together, votes


@triton.jit
def _vote(own: tl.tensor, theirs: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """One annotator's. An index is 0 where there is no vote, and positive elsewhere."""
    own, theirs = own.to(tl.int32), theirs.to(tl.int32)
    return (theirs == tl.where(own > 0, own, -1)).to(tl.int32), tl.minimum(theirs, (own > 0).to(tl.int32))
