"""The contingency table of a prediction and one annotation, as every back end gives it."""

from typing import NamedTuple

import numpy as np
import torch

from epr_torch._inputs.labels import Images, by_image


class PairCounts(NamedTuple):
    """The pixels that one annotator labelled, and how many of their pairs each side puts together, and both do."""

    pixels: int
    annotated: int
    predicted: int
    both: int

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, counts: np.ndarray) -> "PairCounts":
        """From a table's cells in any order. Rows and columns may have gaps."""
        predicted, annotated = _areas(rows, counts), _areas(columns, counts)
        return cls(int(annotated.sum()), _pairs(annotated), _pairs(predicted), _pairs(counts))


class Contingency(NamedTuple):
    """The non-empty cells, sorted by row and column, as int64 arrays. Ignored pixels are in none.

    Rows and columns go by the order of the signed labels, which gives sums of floats the same bits everywhere.
    """

    rows: np.ndarray
    columns: np.ndarray
    counts: np.ndarray
    """Each cell's number of pixels."""
    predicted: np.ndarray
    """Each row's label."""
    annotated: np.ndarray
    """Each column's label."""

    @classmethod
    def of(cls, predicted: np.ndarray, annotated: np.ndarray, counts: np.ndarray) -> "Contingency":
        """From each cell's two labels."""
        (predicted, rows), (annotated, columns) = _distinct(predicted), _distinct(annotated)
        order = (rows * len(annotated) + columns).argsort()
        return cls(rows[order], columns[order], counts[order], predicted, annotated)

    def areas(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of pixels in each predicted and in each annotated region."""
        return _areas(self.rows, self.counts), _areas(self.columns, self.counts)

    def pair_counts(self) -> PairCounts:
        """What the Rand-type scores need of the table."""
        return PairCounts.of(self.rows, self.columns, self.counts)


def by_annotator(tables: list[Contingency], preds: Images, target: Images) -> list[list[Contingency]]:
    """Tables that were counted through `as_signed`, as a list for each image and with the maps' own labels."""
    return [
        [
            Contingency(*table[:3], unsigned(table.predicted, labels.dtype), unsigned(table.annotated, maps.dtype))
            for table in own
        ]
        for own, labels, maps in zip(by_image(tables, target), preds, target, strict=True)
    ]


def unsigned(labels: np.ndarray, dtype: torch.dtype) -> np.ndarray:
    """Undo `as_signed` on int64 labels. Those of uint64 from 2**63 on stay negative."""
    return labels if dtype.is_signed or dtype.itemsize == 8 else labels & np.int64(256**dtype.itemsize - 1)


def are_close(labels: np.ndarray) -> bool:
    """Whether a table with a place for each number between these labels is quicker than sorting them."""
    return len(labels) > 0 and int(labels.max()) - int(labels.min()) <= 2 * len(labels) + 2**12


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels without repeats, and each one's place among them."""
    if not are_close(labels):
        distinct, places = np.unique(labels, return_inverse=True)
        return distinct, places.astype(np.int64, copy=False)
    low = labels.min()
    shifted = labels - low
    present = np.zeros(shifted.max() + 1, np.bool_)
    present[shifted] = True
    return np.flatnonzero(present) + low, present.cumsum(dtype=np.int64)[shifted] - 1


def _areas(regions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.bincount(regions, counts.astype(np.float64)).astype(np.int64)


def _pairs(sizes: np.ndarray) -> int:
    """The number of unordered pairs inside groups of these sizes."""
    total = int(sizes.sum())
    if total >= 2**31:
        sizes = sizes.astype(object)  # the products could overflow int64
    return (int(sizes @ sizes) - total) // 2
