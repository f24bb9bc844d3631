"""What a back end does."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.pairs import Window
from epr_torch._awps.rule import RegionSums, Rule, granularity_of
from epr_torch._backends.ratios import Formula
from epr_torch._inputs.labels import Images


class KernelError(RuntimeError):
    """A compiled kernel failed, or gave a wrong result. The work can be done again on the portable back end."""


class BuildError(KernelError):
    """It failed to build or to start, which may be for want of a tool."""


class PairCounts(NamedTuple):
    """The pixels that one annotator labelled, and how many of their pairs each side puts together, and both do."""

    pixels: int
    annotated: int
    predicted: int
    both: int


class Contingency(NamedTuple):
    """The non-empty cells of one prediction against one annotator, as int64 arrays. Regions count from 0."""

    rows: np.ndarray
    """Each cell's predicted region."""
    columns: np.ndarray
    """Each cell's annotated region."""
    counts: np.ndarray
    """Each cell's number of pixels."""

    @classmethod
    def of(cls, predicted: np.ndarray, annotated: np.ndarray, counts: np.ndarray) -> "Contingency":
        """From each cell's two labels, which are numbered in their order and without gaps."""
        rows, columns = (
            np.unique(side, return_inverse=True)[1].astype(np.int64) for side in (predicted, annotated)
        )
        return cls(rows, columns, counts)

    def areas(self) -> tuple[np.ndarray, np.ndarray]:
        """The number of pixels in each predicted and in each annotated region."""
        counts = self.counts.astype(np.float64)
        predicted, annotated = (np.bincount(side, counts) for side in (self.rows, self.columns))
        return predicted.astype(np.int64), annotated.astype(np.int64)

    def pair_counts(self) -> PairCounts:
        """What the Rand-type scores need of the table."""
        predicted, annotated = self.areas()
        return PairCounts(int(annotated.sum()), _pairs(annotated), _pairs(predicted), _pairs(self.counts))


def _pairs(sizes: np.ndarray) -> int:
    """The number of unordered pairs inside groups of these sizes."""
    total = int(sizes.sum())
    if total >= 2**31:
        sizes = sizes.astype(object)  # the products could overflow int64
    return (int(sizes @ sizes) - total) // 2


class SoftSums(NamedTuple):
    """Sums over each image's pairs (i, j), with w the summed vote and p the class probabilities.

    In the balanced loss, each vote for "apart" counts `apart_total(...) / apart` times, in w and in `votes`.
    """

    overlap: Tensor
    """(B,) sum of w * <p_i, p_j>, in float32 or wider. NaN if any pixel's probabilities are."""
    weight: Tensor
    """(B,) sum of w, a whole number in int64 or float64."""
    votes: Tensor
    """(B,) number of votes, likewise."""
    gradient: Tensor | None
    """Contiguous (B, C, D, H, W) gradient of `overlap` for the input, in float32 (float64 for float64)."""


def apart_total(together: Any, apart: Any, balanced: bool) -> Any:
    """What an image's votes for "apart" count in all, from the numbers of both kinds: integers or tensors.

    Balancing makes that as much as the votes for "together". Where either kind is missing, it changes nothing.
    """
    return apart + (together - apart) * (together > 0) * (apart > 0) if balanced else apart


class SoftLoss(NamedTuple):
    """Three tensors of the gradient's dtype, none of them a view."""

    loss: Tensor
    """(B,) 1 - (2 overlap - weight) / votes. It is 0 without a vote, even if the overlap is NaN."""
    slope: Tensor
    """(B,) d loss / d overlap = -2 / votes, and 0 without a vote."""
    images: Tensor
    """The number of images with a vote, or 1 if none has."""


class Backend(ABC):
    """Kernels, bound to the annotations of one batch so that they can prepare those once.

    A back end knows nothing of options, never changes its input, and answers on the input's device. It is
    given at least one image, each with at least one pixel and one annotator. Tensors have any strides, and
    labels any integer dtype: read them through `as_signed`. Counts are integers, so all back ends agree on them.

    Args:
        target: each image's (K, D, H, W) annotations.
        ignore: the labels of `target` that do not vote and are in no region.
    """

    def __init__(self, target: Images, ignore: tuple[int, ...]) -> None:
        self.target = target
        self.ignore = ignore

    @classmethod
    @abstractmethod
    def check(cls, device: torch.device) -> None:
        """Raise RuntimeError, with the reason, if these kernels cannot run on `device`."""

    @classmethod
    @abstractmethod
    def labels(cls, preds: Tensor, threshold: float | None, find_nan: bool) -> tuple[Tensor, Tensor | None]:
        """(B, D, H, W) labels from floating (B, C, D, H, W) class scores: the first of the highest classes.

        With a `threshold` C is 1, and the label is `preds > threshold`, rounded to the dtype of `preds` as
        PyTorch does. With `find_nan` the second result is a tensor of one value: non-zero if `preds` has a NaN.
        """

    @abstractmethod
    def region_sums(self, image: int, connected: bool) -> RegionSums:
        """One image's regions, on the host. A device is waited for once, whichever images are asked for."""

    def window(self, image: int, rule: Rule) -> Window:
        """One image's window, on the host. A back end that applies the rule on its device must give the same."""
        return rule.fixed() or rule.window(granularity_of(self.region_sums(image, rule.connected)))

    @abstractmethod
    def count_table(self, preds: Images, rule: Rule) -> Tensor:
        """(B, 4) int64 votes n00, n01, n10, n11. A 1 is "together": for the annotator, then the prediction."""

    def count_agreement(self, preds: Images, rule: Rule) -> Tensor:
        """The same for plain EPR, so only n00 + n11 and n01 + n10 must be right. That can be quicker to count."""
        return self.count_table(preds, rule)

    @abstractmethod
    def count_terms(self, preds: Images, rule: Rule) -> Tensor:
        """(B, 5) int64: the sum of f * w over RPP's, RMM's and RPM's pairs; votes; pairs with a vote."""

    @abstractmethod
    def contingency(self, preds: Images, ordered: bool) -> list[list[Contingency]]:
        """Each image's table against each of its annotators, without the pixels that they ignore.

        If `ordered`, regions are numbered without gaps in the order of their signed labels, and cells are
        sorted by row and column. That gives sums of floats the same bits on every back end.
        """

    @abstractmethod
    def pair_counts(self, preds: Images) -> list[list[PairCounts]]:
        """`Contingency.pair_counts` of those tables, which a back end need not build for it."""

    @classmethod
    @abstractmethod
    def divide(cls, counts: Tensor, formula: Formula) -> Tensor:
        """`ratios.fixed_scores` for each row of (B, n) counts, as an int64 (B, scores + 1) tensor."""

    @abstractmethod
    def soft_sums(
        self, preds: Tensor, rule: Rule, from_logits: bool, with_gradient: bool, balanced: bool
    ) -> SoftSums:
        """The sums behind soft EPR, for floating (B, C >= 2, D, H, W) logits or probabilities.

        With grad_p[i] the sum of w * p_j over the pairs that i is in, at either end, the gradient of
        the overlap is `grad_p` for probabilities and `p * (grad_p - <p, grad_p>)` for logits.
        """

    @abstractmethod
    def pooled_sums(self, preds: Tensor, from_logits: bool, with_gradient: bool, balanced: bool) -> SoftSums:
        """The same over all pairs, from the probabilities pooled in each region."""

    @abstractmethod
    def loss_sums(
        self, preds: Tensor, rule: Rule | None, from_logits: bool, with_gradient: bool, balanced: bool
    ) -> SoftSums:
        """`soft_sums`, or `pooled_sums` without a rule. Here C may be 1, for the two classes (1 - p, p)."""

    @classmethod
    @abstractmethod
    def soft_loss(cls, sums: SoftSums, dtype: torch.dtype, clamp: bool) -> SoftLoss:
        """The loss from its sums. `clamp` keeps rounding from taking it out of [0, 2], and lets NaN through."""

    @classmethod
    @abstractmethod
    def scale(cls, gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Tensor:
        """Each image's gradient times its `slope` and `upstream`, then rounded to `dtype`. 0 where `slope` is.

        `gradient` and the result are contiguous, with the images first. `upstream` may have a stride of 0.
        """
