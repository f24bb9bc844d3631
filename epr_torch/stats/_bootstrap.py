"""Confidence intervals for any function of a mean over images."""

import inspect
import math
from collections.abc import Callable, Hashable, Iterable

import numpy as np
from scipy import stats

FEWEST_GROUPS = 5
RESAMPLES = 2000
# The resamples are made a few at a time, so that they hold about this many numbers at once.
_BATCH_SIZE = 2**21
# SciPy 1.15 renamed it.
_RNG = "rng" if "rng" in inspect.signature(stats.bootstrap).parameters else "random_state"


def _numbered(groups: Iterable[Hashable]) -> np.ndarray:
    """A number for each group, from 0 in order of appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(group, len(numbers)) for group in groups], np.intp)


def estimate(
    rows: np.ndarray,
    groups: Iterable[Hashable],
    statistic: Callable[[np.ndarray], np.ndarray] = lambda means: means,
    *,
    confidence: float = 0.95,
    seed: int = 0,
) -> np.ndarray:
    """The (3, S) values, lower ends and upper ends of a statistic of the mean row. What is unknown is NaN.

    Args:
        rows: An (N, ...) array with a row for each image.
        groups: Each image's group. The images of a group are resampled together.
        statistic: Turns the (R, ...) mean rows of R resamples into (R, S) values.
    """
    numbers = _numbered(groups)
    sizes = np.bincount(numbers)
    totals = np.zeros((len(sizes), *rows.shape[1:]))
    np.add.at(totals, numbers, rows)

    def resampled(draws: np.ndarray, axis: int = -1) -> np.ndarray:
        # Weighing the totals by how often each was drawn spares a copy of them for each resample.
        times = np.stack([np.bincount(draw, minlength=len(sizes)) for draw in draws])
        return statistic((np.tensordot(times, totals, 1).T / (times @ sizes)).T).T

    [value] = statistic(totals.sum(0, keepdims=True) / (len(rows) or math.nan))
    if len(sizes) < FEWEST_GROUPS:
        return np.stack([value, *np.full((2, len(value)), math.nan)])
    low, high = stats.bootstrap(
        (np.arange(len(sizes)),),
        resampled,
        n_resamples=RESAMPLES,
        batch=max(1, _BATCH_SIZE // max(len(sizes), totals[0].size)),
        vectorized=True,
        confidence_level=confidence,
        method="percentile",
        **{_RNG: np.random.default_rng(seed)},
    ).confidence_interval
    factor = _widening(sizes, confidence)
    return value + factor * np.stack([0 * value, np.minimum(low - value, 0), np.maximum(high - value, 0)])


def _widening(sizes: np.ndarray, confidence: float) -> float:
    """How much wider Student's interval is than the percentile interval, which is too narrow for few groups.

    Groups of unequal size count as fewer: this is Kish's effective number.
    """
    groups, level = max(2, sizes.sum() ** 2 / (sizes**2).sum()), (1 + confidence) / 2
    return math.sqrt(groups / (groups - 1)) * stats.t.ppf(level, groups - 1) / stats.norm.ppf(level)
