"""From one image to its row of a report."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from epr_torch._backends.contract import Request
from epr_torch._backends.ratios import ONE, fixed_scores
from epr_torch._cli.work.reading import Image
from epr_torch._measures import catalogue, rand
from epr_torch._measures.classes import class_tables, rates
from epr_torch._options import Pairs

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


class Scored(NamedTuple):
    """All that `epr score` keeps of an image."""

    row: Row
    one_region: Row
    """That of a prediction which gives all pixels one label, without its terms."""
    classes: np.ndarray


class ClassRow(NamedTuple):
    """One class's results. What it does not have is None."""

    name: str
    epr: float | None
    merge: float | None
    split: float | None

    @classmethod
    def of(cls, name: str, values: Sequence[float]) -> "ClassRow":
        return cls(name, *(None if math.isnan(value) else value for value in values))


def score_image(image: Image) -> Row:
    """Score an image without rounding to float32."""
    return score_with_tables(image).row


def score_with_tables(image: Image) -> Scored:
    """The same, with the baseline and the classes' tables."""

    def row_of(table: np.ndarray) -> Row:
        epr, balanced = table_scores(table, image.options.pairs)
        pr = None if epr is None else rand.to_pr(epr)
        return Row(epr, pr, None, None, None, None, len(image.target), balanced)

    table, classes = count_votes(image)
    row = row_of(table)
    if image.options.pairs == "awps":
        num_pairs, _, *terms, scored = catalogue.pairs_and_terms(_request(image))[0].tolist()
        rpp, rmm, rpm = (value / ONE if scored else None for value in terms)
        row = row._replace(rpp=rpp, rmm=rmm, rpm=rpm, num_pairs=num_pairs)
    return Scored(row, row_of(as_one_region(table)), classes)


def count_votes(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """The (2, 2) pair confusion table, and the (C, 2, 2) tables of the classes, of which there may be none."""
    if not image.options.num_classes:
        table = catalogue.pair_confusion(_request(image)).cpu().numpy().reshape(2, 2)
        return table, np.zeros((0, 2, 2), np.int64)
    classes = class_tables(_request(image)).cpu().numpy().reshape(-1, 2, 2)
    return classes.sum(0) // 2, classes


def _request(image: Image) -> Request:
    return Request(image.pred[None], image.target[None], image.options)


def as_one_region(tables: np.ndarray) -> np.ndarray:
    """The (..., 2, 2) tables for the same votes, had the prediction put every pair together."""
    return tables @ [[0, 1], [0, 1]]


def table_scores(table: np.ndarray, pairs: Pairs) -> list[float | None]:
    """EPR and balanced EPR, rounded as the metric rounds them."""
    counts, formulas = table.ravel().tolist(), (rand.epr, rand.balanced_epr)
    if not any(counts):
        return [None, None]
    if pairs == "all":
        return [round(rand.evaluate(formula, counts) * ONE) / ONE for formula in formulas]
    return [fixed_scores(formula, counts)[0] / ONE for formula in formulas]


def class_rows(names: Sequence[str], tables: np.ndarray) -> list[ClassRow]:
    """From the (C, 2, 2) tables of all images together."""
    return list(map(ClassRow.of, names, torch.stack(rates(tables), -1).tolist()))


def mean_scores(rows: Sequence[Row]) -> dict[str, float | None]:
    """Each score's mean over the images that have it."""
    means = {}
    for name in (*TERMS, "balanced_epr"):
        values = [value for row in rows if (value := getattr(row, name)) is not None]
        means[name] = math.fsum(values) / len(values) if values else None
    return means
