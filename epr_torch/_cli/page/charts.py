"""Where the marks of the page's charts lie. Positions are percentages, from the left and from the top."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from epr_torch._cli.verdict import contests
from epr_torch._cli.work.comparison import Comparison
from epr_torch._cli.work.scoring import ClassRow
from epr_torch.stats import Difference


class Scatter(NamedTuple):
    """A square chart with a dot for each image."""

    ticks: list[tuple[float, str]]
    """The position and the label of each, along a score's axis."""
    dots: list[list[float]]
    """The (x, y) of those that do not hide each other, so that their number is bounded."""
    marked: dict[int, list[float]]
    """The (x, y) of the images that the page shows, by their index."""


def scatter(x: np.ndarray | None, y: np.ndarray, marked: Iterable[int]) -> Scatter:
    """One model's scores against another's, on one scale. Without `x`, against their rank."""
    values = y if x is None else np.concatenate([x, y])
    low, high = np.nanmin(values), np.nanmax(values)
    ticks = np.array(MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(min(low, high - 0.01), high))

    def position(scores: np.ndarray) -> np.ndarray:
        return 100 * (scores - ticks[0]) / (ticks[-1] - ticks[0])

    across = 100 * (y.argsort().argsort() + 0.5) / np.isfinite(y).sum() if x is None else position(x)
    points = np.column_stack([across, 100 - position(y)]).round(1)
    known = np.isfinite(points.sum(1))
    _, visible = np.unique(points[known].round(), axis=0, return_index=True)
    return Scatter(
        [(round(at, 1), f"{round(tick, 4) + 0:g}") for at, tick in zip(position(ticks), ticks, strict=True)],
        points[known][visible].tolist(),
        {image: points[image].tolist() for image in marked if known[image]},
    )


def whiskers(difference: Difference, comparison: Comparison) -> list[float]:
    """The positions of a difference's mean and ends, with 0 in the middle and one scale for the whole page."""
    shown = [value for a, b in contests(comparison) for own in a.against[b.name].values() for value in own[:3]]
    reach = max((abs(value) for value in shown if not math.isnan(value)), default=0) or 1
    ends = (difference.mean if math.isnan(value) else value for value in difference[:3])
    return [round(50 + 47 * value / reach, 1) for value in ends]


def worst_first(comparison: Comparison) -> list[tuple[ClassRow, ...]]:
    """Each class that has a score, with a row for each model."""
    classes = zip(*(model.classes for model in comparison.models), strict=True)
    return sorted(
        (rows for rows in classes if rows[0].epr is not None), key=lambda rows: sum(r.epr or 0 for r in rows)
    )


def longest_bar(groups: Iterable[Sequence[ClassRow]]) -> float:
    """The largest sum of the two rates."""
    return max(((row.merge or 0) + (row.split or 0) for rows in groups for row in rows), default=0) or 1
