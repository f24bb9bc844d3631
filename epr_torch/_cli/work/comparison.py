"""From the images' tallies to each model's scores, their intervals, and the differences between the models."""

from collections.abc import Callable, Sequence
from itertools import compress, permutations
from typing import NamedTuple

import numpy as np
import torch

from epr_torch._cli.work.scoring import ClassRow, class_rows
from epr_torch._cli.work.tallies import IMAGE_SCORES, Tally, mean_of_known, nothing, stacked
from epr_torch._measures.classes import macro, rates
from epr_torch.stats import Difference
from epr_torch.stats._bootstrap import estimate


class Estimate(NamedTuple):
    """A score over all images, and its 95% interval. What is unknown is NaN."""

    mean: float
    low: float
    high: float


class Model(NamedTuple):
    """One model's results. The dicts go by the name of the score."""

    name: str
    scores: dict[str, Estimate]
    per_image: dict[str, np.ndarray]
    against: dict[str, dict[str, Difference]]
    """This model less each other one, by that one's name."""
    faults: dict[str, ClassRow]
    """The images' mean rates of merging and splitting, for the two balanced scores."""
    classes: list[ClassRow]


class Comparison(NamedTuple):
    """Everything that a report says."""

    unit: str
    """Whether the files are images or volumes."""
    images: list[str]
    groups: list[str] | None
    models: list[Model]
    one_region: dict[str, Estimate]
    annotators: dict[str, Estimate] | None


def compare(
    unit: str,
    images: list[str],
    groups: list[str] | None,
    models: Sequence[str],
    classes: Sequence[str],
    of_images: Sequence[Tally],
) -> Comparison:
    """Compare the models on the images' tallies, of which there may be none."""
    tallies = stacked(of_images) if of_images else nothing(len(models), len(classes))
    results = [Model(name, {}, {}, {other: {} for other in models if other != name}, {}, []) for name in models]
    pairs = np.array(list(permutations(range(len(models)), 2)), int).reshape(-1, 2).T
    one_region, annotators = {}, {}

    def add(score: str, rows: np.ndarray, statistic: Callable[[np.ndarray], np.ndarray]) -> None:
        """A score that is the `statistic` of the mean of the images' `rows`, and so of one row for one image."""
        per_image = np.concatenate([statistic(part) for part in np.array_split(rows, 16)])  # to spare memory

        def estimates(columns: slice, values: Callable[[np.ndarray], np.ndarray]) -> list[list[float]]:
            scored = ~np.isnan(per_image[:, columns][:, 0])
            return estimate(rows[scored, columns], compress(groups or images, scored), values).T.tolist()

        def with_differences(means: np.ndarray) -> np.ndarray:
            values = statistic(means)
            return np.hstack([values, values[:, pairs[0]] - values[:, pairs[1]]])

        found = iter(estimates(slice(-1), with_differences))
        for i, model in enumerate(results):
            model.scores[score], model.per_image[score] = _bounded(next(found)), per_image[:, i]
        one_region[score] = _bounded(next(found))
        for i, j in pairs.T:
            wins, losses = (int((per_image[:, a] > per_image[:, b]).sum()) for a, b in ((i, j), (j, i)))
            results[i].against[models[j]][score] = Difference._make([*next(found), wins, losses])
        annotators[score] = _bounded(*estimates(slice(-1, None), statistic))

    for k, score in enumerate(IMAGE_SCORES):
        add(score, tallies.scores[..., k], lambda means: means)
    if classes:
        add("classwise_epr", tallies.classes, lambda tables: macro(rates(tables).epr).numpy())
    for i, model in enumerate(results):
        faults = mean_of_known(torch.stack(rates(tallies.tables[:, i]), -1).numpy()).tolist()
        model.faults.update(
            (name, ClassRow.of(name, row)) for name, row in zip(IMAGE_SCORES[1:], faults, strict=True)
        )
        model.classes.extend(class_rows(classes, tallies.classes[:, i].sum(0)))
    several = not np.isnan(annotators["epr"].mean)
    return Comparison(unit, images, groups, results, one_region, annotators if several else None)


def _bounded(values: list[float]) -> Estimate:
    return Estimate(*np.clip(values, -1, 1).tolist())
