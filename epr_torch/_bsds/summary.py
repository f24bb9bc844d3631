"""From the images' curves to the data set's figures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epr_torch._bsds.measures import Curves

TITLES = {"epr": "EPR", "balanced_epr": "Balanced EPR", "pri": "PRI", "voi": "VOI", "covering": "Covering"}


class Summary(NamedTuple):
    """One measure over the data set. NaN throughout if no image has a score."""

    ods: float
    """The score at the best single threshold."""
    threshold: float
    """That threshold: the lowest, if several tie."""
    ois: float
    """The score with each image at its own best threshold."""
    per_threshold: list[float]
    best: float | None = None
    """Covering only: the score with each annotated region at its own best threshold."""


def summarize(images: Sequence[Curves], thresholds: Sequence[float]) -> dict[str, Summary]:
    """Each measure's summary. Covering pools the images' areas, and the others weigh images alike."""
    areas = np.array([image.area for image in images])
    summaries = {}
    for name in TITLES:
        scores = np.reshape([getattr(image, name) for image in images], (len(images), len(thresholds)))
        weights = areas if name == "covering" else np.ones(len(images))
        summaries[name] = _summary(scores, weights, thresholds, sign=-1 if name == "voi" else 1)
    best = _mean(np.array([image.best_covering for image in images]), areas)
    return summaries | {"covering": summaries["covering"]._replace(best=best)}


def _summary(scores: np.ndarray, weights: np.ndarray, thresholds: Sequence[float], sign: int) -> Summary:
    curve = [_mean(column, weights) for column in scores.T]
    if np.isnan(curve).all():
        return Summary(np.nan, np.nan, np.nan, curve)
    top = int(np.argmax(sign * np.array(curve)))
    return Summary(curve[top], thresholds[top], _mean(sign * (sign * scores).max(1), weights), curve)


def _mean(scores: np.ndarray, weights: np.ndarray) -> float:
    scored = ~np.isnan(scores)
    return float(np.average(scores[scored], weights=weights[scored])) if scored.any() else np.nan
