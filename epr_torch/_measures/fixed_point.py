"""Scores as int64 multiples of 2**-32: a row for each image, which ends in 1 if it has a score and is 0 if not.

Their sums are exact, so a mean has the same bits in any order and on any number of processes. They
survive `module.half()`, and they need no float64, which some devices lack.
"""

import math
from collections.abc import Iterable, Sequence

from torch import Tensor

from epr_torch._backends.ratios import ONE
from epr_torch._options import Reduction, one_of


def from_floats(images: Iterable[Sequence[float]]) -> list[list[int]]:
    """Round scores that were computed on the host. NaN stands for no score."""
    return [
        [0] * (len(scores) + 1) if math.isnan(scores[0]) else [*(round(score * ONE) for score in scores), 1]
        for scores in images
    ]


def reduce(rows: Tensor, reduction: Reduction) -> Tensor:
    """In float32: the (n,) means over the scored images, or each image's (B, n) scores."""
    sums = rows.sum(0) if one_of("reduction", reduction, ("mean", "none")) == "mean" else rows
    return mean(sums[..., :-1], sums[..., -1:])


def mean(total: Tensor, images: Tensor) -> Tensor:
    """The float32 mean of `images` scores that sum to `total`: NaN if there are none."""
    rounded = (total + images // 2) // images.clamp(min=1)
    return (rounded.float() / ONE).masked_fill(images == 0, math.nan)
