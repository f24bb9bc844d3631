"""The numbers that the callback takes from a metric, and the keys under which it logs them."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from epr_torch._state.metric import ExactMetric
from epr_torch._warnings import warn
from epr_torch.metrics import ClasswiseEPR


def checked_class_names(given: Any, metric: ExactMetric, key: str) -> tuple[str, ...] | None:
    """`class_names`, if they give each of the metric's classes a key of its own."""
    if given is None:
        return None
    if not isinstance(metric, ClasswiseEPR):
        raise ValueError(
            '`class_names` is for `metric=ClasswiseEPR(..., average="none")`. Pass that, or no names.'
        )
    is_ordered = isinstance(given, Iterable) and not isinstance(given, (str, Mapping, Set))
    names = tuple(given) if is_ordered else ()
    if not is_ordered or not all(isinstance(name, str) and name for name in names):
        raise ValueError(f"`class_names` must be a list of strings, in the order of the labels, got {given!r}.")
    if len(names) != metric._options.num_classes:
        raise ValueError(
            f"`class_names` has {len(names)} names for {metric._options.num_classes} classes. Name every label "
            "from 0, also one that is ignored."
        )
    if not _has_classes(metric):
        warn(
            'EPRCallback logs only the macro score, so `class_names` is not used. Give the metric average="none".'
        )
    [(commonest, uses)] = Counter(_keys(metric, key, names)).most_common(1)
    if uses > 1:
        raise ValueError(f"These `class_names` would log `{commonest}` twice. Rename that class.")
    return tuple(map(str, names))


def deferred_scores(metric: ExactMetric, key: str, class_names: Sequence[str] | None) -> dict[str, Metric]:
    """For each key, what to give `log`. All share one computation, since each waits for all processes."""
    results, keys = _Results(metric), _keys(metric, key, class_names)
    return {name: _Deferred(partial(results.get, i)).to(metric.device) for i, name in enumerate(keys)}


def scores_alone(metric: ExactMetric) -> Callable[[Tensor], list[float]]:
    """A function from the rows that `metric` has counted to each image's own score."""
    alone = _averaging(metric).cpu()

    def score(row: Tensor) -> float:
        vars(alone).update(zip(("total", "images"), alone._sums(row), strict=True))
        # The instance's `compute` would wait for the other processes.
        return float(_score_and_terms(alone, type(alone).compute(alone))[0])

    return lambda rows: [score(row) for row in rows.cpu()[:, None]]


def _has_classes(metric: ExactMetric) -> bool:
    return isinstance(metric, ClasswiseEPR) and metric._options.average != "macro"


def _keys(metric: ExactMetric, key: str, class_names: Sequence[str] | None) -> list[str]:
    """Those of the score and its terms, and then those of each one's classes."""
    keys = [key, *(f"{key}_{term}" for term in metric._names[1:])]
    classes = (class_names or range(metric._options.num_classes)) if _has_classes(metric) else ()
    return [*keys, *(f"{start}_{name}" for start in keys for name in classes)]


def _score_and_terms(metric: ExactMetric, result: Any) -> list[Tensor]:
    terms = metric._names[1:]
    return [next(iter(result.values())), *(result[term] for term in terms)] if terms else [result]


def _averaging(metric: ExactMetric) -> ExactMetric:
    """A copy that gives one score for all classes."""
    copy = deepcopy(metric)
    copy._options = replace(metric._options, average="macro")
    return copy


class _Results:
    """A metric's numbers in the order of `_keys`, computed when the first is asked for."""

    def __init__(self, metric: ExactMetric) -> None:
        self._metric = metric

    def get(self, position: int) -> Tensor:
        return self._values[position]

    @cached_property
    def _values(self) -> list[Tensor]:
        metric = self._metric
        if not _has_classes(metric):
            return _score_and_terms(metric, metric.compute())
        macro, classes = (_score_and_terms(metric, one.compute()) for one in (_averaging(metric), metric))
        return [*macro, *torch.cat(classes)]


class _Deferred(Metric):
    """A number that Lightning asks for when the loader ends, which it does only of a `Metric`."""

    def __init__(self, value: Callable[[], Tensor]) -> None:
        super().__init__(sync_on_compute=False)
        self._value = value
        self.update()  # or `compute` warns

    def update(self) -> None:
        """There is no state."""

    def compute(self) -> Tensor:
        return self._value()
