"""The Rand-type scores, on the pair confusion table.

In n00, n01, n10 and n11 the first digit is the annotator's verdict and the second the prediction's: 1 for
"together", 0 for "apart". On the host they are Python's integers, so their products cannot overflow.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

from torch import Tensor

from epr_torch._backends.contingency import Contingency, PairCounts
from epr_torch._backends.ratios import Formula, Ratio

Number = TypeVar("Number", float, Tensor)


def agreement(agreeing: Any, opposing: Any) -> list[list[Ratio]]:
    """EPR: the votes for the prediction less those against it, over all votes."""
    return [[(agreeing - opposing, agreeing + opposing)]]


def epr(n00: Any, n01: Any, n10: Any, n11: Any) -> list[list[Ratio]]:
    """The same, from a table."""
    return agreement(n00 + n11, n01 + n10)


def balanced_epr(n00: Any, n01: Any, n10: Any, n11: Any) -> list[list[Ratio]]:
    """The mean of EPR on the votes for "apart" and EPR on the votes for "together"."""
    [[apart]], [[together]] = agreement(n00, n01), agreement(n11, n10)
    return [[apart, together]]


def epr_and_terms(rpp: Any, rmm: Any, rpm: Any, votes: Any, pairs: Any) -> list[list[Ratio]]:
    """EPR, RPP, RMM and RPM. They go by each pair's summed vote, so they have counts of their own."""
    return [[(part, votes)] for part in (rpp + rmm + rpm, rpp, rmm, rpm)]


def to_pr(epr: Number) -> Number:
    """The Probabilistic Rand index."""
    return (epr + 1) / 2


def adjusted_rand(n00: int, n01: int, n10: int, n11: int) -> float:
    """(n11 - t j / V) / ((t + j) / 2 - t j / V), with both sides multiplied by 2 V."""
    votes, t, j = n00 + n01 + n10 + n11, n11 + n10, n11 + n01
    if not votes:
        return math.nan
    best = (t + j) * votes - 2 * t * j
    return (2 * n11 * votes - 2 * t * j) / best if best else 1.0


def adapted_rand_error(n00: int, n01: int, n10: int, n11: int) -> float:
    """1 - the F-score of the pairs that are put together."""
    if not n00 + n01 + n10 + n11:
        return math.nan
    return (n01 + n10) / (2 * n11 + n01 + n10) if n01 + n10 else 0.0


def evaluate(formula: Formula, counts: Sequence[int]) -> float:
    """A formula's first score in double precision, or NaN without a vote."""
    values = [numerator / denominator for numerator, denominator in formula(*counts)[0] if denominator]
    return sum(values) / len(values) if values else math.nan


def all_pairs(tables: Sequence[Contingency]) -> tuple[int, int, int, int]:
    """The pair confusion table over every pair of pixels, from each annotator's contingency table."""
    return confusion([table.pair_counts() for table in tables])


def confusion(annotators: Sequence[PairCounts]) -> tuple[int, int, int, int]:
    """The pair confusion table over every pair of pixels, summed over the annotators."""
    votes = t = j = n11 = 0
    for counts in annotators:
        votes += math.comb(counts.pixels, 2)
        t += counts.annotated
        j += counts.predicted
        n11 += counts.both
    return votes - t - j + n11, j - n11, t - n11, n11
