"""The region measures of the BSDS500 benchmark, on an image's contingency tables: one for each annotator."""

import math
from collections.abc import Sequence

import numpy as np

from epr_torch._backends.contingency import Contingency


def variation(tables: Sequence[Contingency]) -> tuple[float, ...]:
    """In bits, over the annotators that labelled anything: the mean of H(S | G) + H(G | S), and of each term."""
    rows = []
    for table in tables:
        if len(table.counts):
            predicted, annotated = table.areas()
            split, merge = annotated[table.columns] / table.counts, predicted[table.rows] / table.counts
            rows.append(
                [
                    (table.counts * np.log2(odds)).sum() / table.counts.sum()
                    for odds in (merge * split, split, merge)
                ]
            )
    return tuple(math.fsum(column) / len(rows) for column in zip(*rows, strict=True)) if rows else (math.nan,) * 3


def covered_areas(table: Contingency) -> np.ndarray:
    """For each annotated region, the highest IoU that a predicted one reaches, weighted by its size."""
    predicted, annotated = table.areas()
    iou = table.counts / (predicted[table.rows] + annotated[table.columns] - table.counts)
    best = np.zeros(len(annotated), np.float64)
    np.maximum.at(best, table.columns, iou)
    return annotated * best


def covering(tables: Sequence[Contingency]) -> float:
    """The covered share of all annotators' regions. NaN if there are none."""
    area = sum(int(table.counts.sum()) for table in tables)
    return math.fsum(covered_areas(table).sum() for table in tables) / area if area else math.nan
