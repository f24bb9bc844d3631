"""The contingency table of a prediction and one annotation, as every back end gives it."""

import math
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
    def of(cls, predicted: np.ndarray, annotated: np.ndarray, counts: np.ndarray) -> "PairCounts":
        """From each cell's two labels, in any order. That is quicker than to build a `Contingency` first."""
        groups = _areas(_numbered(annotated), counts), _areas(_numbered(predicted), counts), counts
        pixels = int(counts.sum())
        if pixels >= 2**31:  # the squares could overflow int64
            return cls(pixels, *(sum(math.comb(size, 2) for size in sizes.tolist()) for sizes in groups))
        return cls(pixels, *[(int(sizes @ sizes) - pixels) // 2 for sizes in groups])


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


def _numbered(labels: np.ndarray) -> np.ndarray:
    """Numbers from 0 in the order of the labels, at most a few times as high as those are many."""
    low, high = (int(labels.min()), int(labels.max())) if len(labels) else (0, 0)
    if high - low > 2 * len(labels) + 2**12:
        return np.unique(labels, return_inverse=True)[1]
    return labels - np.int64(low) if low else labels


def _distinct(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted labels without repeats, and each one's place among them."""
    numbers = _numbered(labels)
    ranks = (np.bincount(numbers) > 0).cumsum(dtype=np.int64)
    places, distinct = ranks[numbers] - 1, np.empty(ranks[-1] if len(ranks) else 0, np.int64)
    distinct[places] = labels
    return distinct, places


def _areas(regions: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return np.bincount(regions, counts.astype(np.float64)).astype(np.int64)
