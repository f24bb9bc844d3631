"""`ratios.fixed_scores` in one launch."""

from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.ratios import Formula
from epr_torch._backends.triton import runtime

# The number of scores, that of ratios in each, and the factor for each score, ratio, side and count.
_Factors = tuple[int, int, tuple[int, ...]]


def divide(counts: Tensor, formula: Formula) -> Tensor:
    """`portable.divide`, for a formula that has `factors`."""
    images, columns = counts.shape
    scores, ratios, flat = cast(_Factors, factors(formula, columns))
    rows = counts.new_empty(images, scores + 1, dtype=torch.int64)
    block = runtime.block(runtime.THREADS, images, 1024)
    constants: dict[str, Any] = {
        "FACTORS": flat,
        "SCORES": scores,
        "RATIOS": ratios,
        "COLUMNS": columns,
        "IMAGES": block,
    }
    runtime.launch(_quotient_kernel, runtime.cdiv(images, block), counts.contiguous(), rows, images, **constants)
    return rows


@dataclass
class _Sum:
    """A sum of counts, as each one's factor. It can only be added and subtracted."""

    factors: np.ndarray

    def __add__(self, other: "_Sum") -> "_Sum":
        return _Sum(self.factors + other.factors)

    def __sub__(self, other: "_Sum") -> "_Sum":
        return _Sum(self.factors - other.factors)


@cache
def factors(formula: Formula, columns: int) -> _Factors | None:
    """The formula as the kernel takes it. None unless each score has equally many ratios of sums of counts."""
    try:
        scores = formula(*map(_Sum, np.eye(columns, dtype=np.int64)))
        table = np.array([[[side.factors for side in ratio] for ratio in ratios] for ratios in scores])
    except (TypeError, AttributeError, ValueError):
        return None
    return table.shape[0], table.shape[1], tuple(table.ravel().tolist())


@runtime.kernel()
def _quotient_kernel(
    counts: tl.tensor,
    rows: tl.tensor,
    images: tl.tensor,
    FACTORS: tl.constexpr,
    SCORES: tl.constexpr,
    RATIOS: tl.constexpr,
    COLUMNS: tl.constexpr,
    IMAGES: tl.constexpr,
) -> None:
    image = tl.program_id(0).to(tl.int64) * IMAGES + tl.arange(0, IMAGES)
    inside = image < images
    counts += image * COLUMNS
    rows += image * (SCORES + 1)
    for score in tl.static_range(SCORES):
        total = tl.full([IMAGES], 0, tl.int64)
        used = total
        for ratio in tl.static_range(RATIOS):
            numerator = tl.full([IMAGES], 0, tl.int64)
            divisor = numerator
            for column in tl.static_range(COLUMNS):
                count = tl.load(counts + column, inside, 0)
                numerator += count * tl.constexpr(FACTORS).value[(score * RATIOS + ratio) * 2 * COLUMNS + column]
                divisor += (
                    count * tl.constexpr(FACTORS).value[((score * RATIOS + ratio) * 2 + 1) * COLUMNS + column]
                )
            used += divisor > 0
            divisor = tl.maximum(divisor, 1)
            high, rest = _divmod(numerator << 16, divisor)
            total += (high << 16) + ((rest << 16) + (divisor >> 1)) // divisor
        mean, _ = _divmod(total, tl.maximum(used, 1))
        tl.store(rows + score, mean, inside)
        if score == 0:
            tl.store(rows + SCORES, used > 0, inside)


@triton.jit
def _divmod(a: tl.tensor, b: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Rounds down, as Python does. Triton rounds towards zero."""
    quotient = a // b
    quotient -= (quotient * b > a).to(tl.int64)
    return quotient, a - quotient * b
