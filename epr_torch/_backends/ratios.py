"""Ratios of counts as int64 multiples of 2**-32, in arithmetic that suits Python's integers and tensors alike."""

from collections.abc import Callable, Sequence
from typing import Any

ONE = 1 << 32
_DIGIT = 1 << 16

Ratio = tuple[Any, Any]
# Takes an image's counts, and gives each score as the (numerator, denominator) pairs that it is the mean of.
# Both are sums of counts with whole factors, so a kernel can find those by passing in unit vectors.
Formula = Callable[..., Sequence[Sequence[Ratio]]]


def fixed_scores(formula: Formula, counts: Sequence[Any]) -> list[Any]:
    """Each score, and then 1 if the first has a value. 0 / 0 is left out, and a score without a ratio is 0."""
    scores = formula(*counts)
    used = [sum((denominator > 0) * 1 for _, denominator in ratios) for ratios in scores]
    totals = [sum(_quotient(*ratio) for ratio in ratios) for ratios in scores]
    return [*(total // (n + (n == 0)) for total, n in zip(totals, used, strict=True)), (used[0] > 0) * 1]


def _quotient(numerator: Any, denominator: Any) -> Any:
    """Rounded half up, by long division in two digits: the numerator times 2**32 would overflow.

    The denominator must be below 2**46.
    """
    divisor, shifted = denominator + (denominator == 0), numerator * _DIGIT
    return shifted // divisor * _DIGIT + (shifted % divisor * _DIGIT + divisor // 2) // divisor
