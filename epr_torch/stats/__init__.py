"""Whether one model's lead over another is more than the luck of the images."""

from collections.abc import Hashable, Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from epr_torch.stats._bootstrap import estimate

__all__ = ["Difference", "paired_difference"]


class Difference(NamedTuple):
    """One model's scores less another's."""

    mean: float
    low: float
    """The lower end of the mean's confidence interval."""
    high: float
    """Its upper end."""
    wins: int
    """The number of images on which the difference is above 0."""
    losses: int
    """The number of images on which it is below 0."""


def paired_difference(
    a: Iterable[Any],
    b: Iterable[Any],
    *,
    groups: Iterable[Hashable] | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> Difference:
    """The mean of `a - b` over the images, with a bootstrap confidence interval.

    If the interval holds 0, these images do not tell the two models apart. It covers the choice of images, and not
    that of training seeds. It is the percentile interval of 2,000 resamples, widened about the mean as Student's
    t is for a small sample. With fewer than 5 images or groups, `low` and `high` are NaN.

    Args:
        a: One model's score for each image, as a tensor, an array or a list.
        b: The other model's, in the same order. An image that is NaN on either side is left out.
        groups: The video or patient of each image. Images of one group are alike, so whole groups are resampled.
        confidence: How often such an interval should hold the true difference.
        seed: The same seed gives the same interval.

    Example:
        >>> new = [0.82, 0.71, 0.93, 0.64, 0.78, 0.88]
        >>> old = [0.78, 0.72, 0.85, 0.60, 0.71, 0.83]
        >>> difference = paired_difference(new, old)
        >>> round(difference.mean, 3), difference.low > 0, difference.wins, difference.losses
        (0.045, True, 5, 1)
    """
    first, second = _scores("a", a), _scores("b", b)
    if len(first) != len(second):
        raise ValueError(
            f"`a` and `b` must hold the scores of the same images, got {len(first)} and {len(second)} scores. "
            "Put NaN where a model has none."
        )
    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must be between 0 and 1, such as 0.95, got {confidence!r}.")
    names = range(len(first)) if groups is None else _groups(groups, len(first))
    kept = ~np.isnan(first - second)
    differences = (first - second)[kept]
    mean, low, high = estimate(differences[:, None], compress(names, kept), confidence=confidence, seed=seed)[:, 0]
    wins, losses = int((differences > 0).sum()), int((differences < 0).sum())
    return Difference(float(mean), float(low), float(high), wins, losses)


def _plain(values: Any) -> Any:
    """Python's own values, also for tensors on any device, whether in a list or not."""
    if hasattr(values, "tolist"):
        return values.tolist()
    return [value.tolist() if hasattr(value, "tolist") else value for value in values]


def _scores(name: str, values: Iterable[Any]) -> np.ndarray:
    try:
        scores = np.array(_plain(values), np.float64)
    except (TypeError, ValueError):
        scores = None
    if scores is None or scores.ndim != 1:
        got = type(values).__name__ if scores is None else f"the shape {scores.shape}"
        raise ValueError(
            f'`{name}` must hold one number for each image, got {got}. Score with `reduction="none"`, and join '
            "the batches with `torch.cat`."
        )
    if np.isinf(scores).any():
        raise ValueError(f"`{name}` holds an infinite score. Put NaN there to leave that image out.")
    return scores


def _groups(groups: Iterable[Hashable], images: int) -> list[Hashable]:
    names = _plain(groups)
    if isinstance(groups, str) or not isinstance(names, list) or len(names) != images:
        raise ValueError(f"`groups` must name a group for each of the {images} images, such as its video.")
    if any(name is None or name != name for name in names):
        raise ValueError("`groups` holds None or NaN. Give an image that is in no group a name of its own.")
    return names
