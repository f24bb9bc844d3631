"""From one image to its row of a report."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from epr_torch._backends.contract import Request
from epr_torch._backends.ratios import ONE
from epr_torch._cli.work.reading import Image
from epr_torch._measures import catalogue, rand
from epr_torch._measures.fixed_point import from_floats

TERMS = ("epr", "pr", "rpp", "rmm", "rpm")


class Row(NamedTuple):
    """One image's results, in the order of the CSV's columns. What it does not have is None."""

    epr: float | None
    pr: float | None
    rpp: float | None
    rmm: float | None
    rpm: float | None
    num_pairs: int | None
    annotators: int
    balanced_epr: float | None


def score_image(image: Image) -> Row:
    """Score an image without rounding to float32."""
    request, annotators = Request(image.pred[None], image.target[None], image.options), len(image.target)
    table = catalogue.pair_confusion(request)
    if image.options.pairs == "all":
        exact = [rand.evaluate(formula, table[0].tolist()) for formula in (rand.epr, rand.balanced_epr)]
        num_pairs, [(*scores, balanced, scored)] = None, from_floats([exact])
    else:
        num_pairs, *scores, scored = catalogue.pairs_and_terms(request)[0].tolist()
        balanced, _ = catalogue.divide(table, rand.balanced_epr, request)[0].tolist()
    if not scored:
        return Row(None, None, None, None, None, num_pairs, annotators, None)
    epr, *terms = (value / ONE for value in scores)
    rpp, rmm, rpm = terms or (None, None, None)
    return Row(epr, rand.to_pr(epr), rpp, rmm, rpm, num_pairs, annotators, balanced / ONE)


def mean_scores(rows: Sequence[Row]) -> dict[str, float | None]:
    """Each score's mean over the images that have it."""
    means = {}
    for name in (*TERMS, "balanced_epr"):
        values = [value for row in rows if (value := getattr(row, name)) is not None]
        means[name] = math.fsum(values) / len(values) if values else None
    return means
