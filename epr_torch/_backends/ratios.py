"""Ratios of counts as int64 multiples of 2**-32, in arithmetic that suits Python's integers and tensors alike."""

from collections.abc import Callable, Sequence
from typing import Any

ONE = 1 << 32
_DIGIT = 1 << 16

Ratio = tuple[Any, Any]
# Takes an image's counts, and gives each score as the (numerator, denominator) pairs that it is the mean of.
Formula = Callable[..., Sequence[Sequence[Ratio]]]


def fixed_scores(formula: Formula, counts: Sequence[Any]) -> list[Any]:
    """Each score, and then 1 if the first has a value. 0 / 0 is left out, and a score without a ratio is 0."""
    scores, scored = [], []
    for ratios in formula(*counts):
        total = used = 0
        for numerator, denominator in ratios:
            total, used = total + _quotient(numerator, denominator), used + (denominator > 0)
        scores.append(total // (used + (used == 0)))
        scored.append(used > 0)
    return [*scores, scored[0] * 1]


def _quotient(numerator: Any, denominator: Any) -> Any:
    """Rounded half up, by long division in two digits: the numerator times 2**32 would overflow.

    Tensors hold it exactly for denominators below 2**46, which is far more votes than a window has.
    """
    divisor, shifted = denominator + (denominator == 0), numerator * _DIGIT
    return shifted // divisor * _DIGIT + (shifted % divisor * _DIGIT + divisor // 2) // divisor
