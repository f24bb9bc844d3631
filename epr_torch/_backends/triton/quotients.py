"""`ratios.fixed_scores` in one launch."""

from functools import cache

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.ratios import Formula
from epr_torch._backends.triton import runtime


def divide(counts: Tensor, formula: Formula) -> Tensor:
    """`Backend.divide`."""
    images, columns = counts.shape
    scores, ratios, factors = _factors(formula, columns)
    rows = counts.new_empty(images, scores + 1, dtype=torch.int64)
    block = runtime.block(runtime.THREADS, images, 1024)
    constants = {"FACTORS": factors, "SCORES": scores, "RATIOS": ratios, "COLUMNS": columns, "IMAGES": block}
    runtime.launch(_quotient_kernel, triton.cdiv(images, block), counts.contiguous(), rows, images, **constants)
    return rows


@cache
def _factors(formula: Formula, columns: int) -> tuple[int, int, int]:
    """The number of scores, that of ratios in each, and the factors plus 128 as the bytes of one integer."""
    scores = formula(*np.eye(columns, dtype=np.int64))
    factors = [factor + 128 for ratios in scores for ratio in ratios for side in ratio for factor in side.tolist()]
    (ratios,) = {len(ratios) for ratios in scores}
    return len(scores), ratios, int.from_bytes(bytes(factors), "little")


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
            numerator = _weighted(counts, inside, FACTORS >> 16 * COLUMNS * (score * RATIOS + ratio), COLUMNS)
            divisor = _weighted(
                counts, inside, FACTORS >> 8 * COLUMNS * (2 * (score * RATIOS + ratio) + 1), COLUMNS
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
def _weighted(counts: tl.tensor, inside: tl.tensor, FACTORS: tl.constexpr, COLUMNS: tl.constexpr) -> tl.tensor:
    total = tl.full(counts.shape, 0, tl.int64)
    for column in tl.static_range(COLUMNS):
        if (FACTORS >> 8 * column) % 256 != 128:
            total += tl.load(counts + column, inside, 0) * ((FACTORS >> 8 * column) % 256 - 128)
    return total


@triton.jit
def _divmod(a: tl.tensor, b: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Rounds down, as Python does. Triton rounds towards zero."""
    quotient = a // b
    quotient -= (quotient * b > a).to(tl.int64)
    return quotient, a - quotient * b
