"""The CUDA back end: Triton kernels, each launched once for a whole batch tensor.

class scores -> `labels` -> `relabel` -> `offsets` -> `counts` -> `quotients`      in a window
                                                  \\-> `soft` -> `loss`
                        \\-> `groups` -> `pooled` -> `loss`                         over all pairs
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from epr_torch._awps.pairs import Window, families
from epr_torch._awps.rule import Rule
from epr_torch._backends.contract import Contingency, PairCounts, SoftLoss, SoftSums
from epr_torch._backends.portable import PortableBackend
from epr_torch._backends.ratios import Formula
from epr_torch._backends.triton import (
    counts,
    floats,
    groups,
    labels,
    loss,
    offsets,
    pooled,
    quotients,
    runtime,
    samples,
    soft,
)
from epr_torch._backends.triton.layout import MAX_LENGTH, Sides
from epr_torch._backends.triton.pairs import MAX_ANNOTATORS, Pairs
from epr_torch._backends.triton.relabel import relabel
from epr_torch._backends.triton.selfcheck import checked
from epr_torch._inputs.labels import Images
from epr_torch._options import MAX_WINDOW


class TritonBackend(PortableBackend):
    """Waits for the device only to find connected components, and to answer on the host.

    A list is taken image by image, each as a batch of one. What is too large for 32-bit positions is left to the
    portable class.
    """

    @classmethod
    def check(cls, device: torch.device) -> None:
        runtime.check(device)

    @classmethod
    @checked(samples.labels)
    def labels(cls, preds: Tensor, threshold: float | None, find_nan: bool) -> tuple[Tensor, Tensor | None]:
        if preds.dtype not in floats.DTYPES or not _fits(preds):
            return super().labels(preds, threshold, find_nan)
        return labels.labels(preds, threshold, find_nan)

    @property
    def _fits(self) -> bool:
        batches = [self.target] if isinstance(self.target, Tensor) else self.target
        return all(_fits(batch) and batch.shape[-4] <= MAX_ANNOTATORS for batch in batches)

    @checked(samples.box_sums)
    def box_sums(self) -> Tensor:
        if not self._fits:
            return super().box_sums()
        batches = (_batch(self.target, part) for part in _parts(self.target))
        return torch.cat([relabel(batch, self.ignore, None, True).sums.flatten(0, 1) for batch in batches])

    @checked(samples.in_window)
    def count_table(self, preds: Images, rule: Rule) -> Tensor:
        return self._counts(preds, rule, terms=False) if self._fits else super().count_table(preds, rule)

    @checked(samples.in_window)
    def count_terms(self, preds: Images, rule: Rule) -> Tensor:
        return self._counts(preds, rule, terms=True) if self._fits else super().count_terms(preds, rule)

    def _counts(self, preds: Images, rule: Rule, terms: bool) -> Tensor:
        parts = _parts(preds, self.target)
        return _joined([counts.count(*self._pairs(part, rule, _batch(preds, part)), terms) for part in parts])

    @checked(samples.over_all_pairs)
    def contingency(self, preds: Images, ordered: bool) -> list[list[Contingency]]:
        if not self._fits:
            return super().contingency(preds, ordered)
        return self.by_image(groups.contingency(self._batches(preds), self.ignore))

    @checked(samples.over_all_pairs)
    def pair_counts(self, preds: Images) -> list[list[PairCounts]]:
        if not self._fits:
            return super().pair_counts(preds)
        rows = []
        for batch, target in self._batches(preds):
            annotated, predicted, both = (
                groups.tally(groups.measure(target, self.ignore, *by)) for by in ((), (batch,), (batch, True))
            )
            rows.append(torch.cat([annotated[:, :2], predicted[:, 1:2], both[:, 1:2]], dim=1))
        return self.by_image([PairCounts(*row) for row in _joined(rows).tolist()])

    def _batches(self, preds: Images) -> list[tuple[Tensor, Tensor]]:
        parts = _parts(preds, self.target)
        return [(_batch(preds, part).contiguous(), _batch(self.target, part).contiguous()) for part in parts]

    @classmethod
    @checked(samples.divide)
    def divide(cls, counts: Tensor, formula: Formula) -> Tensor:
        return quotients.divide(counts, formula)

    @checked(samples.loss_sums)
    def loss_sums(
        self, preds: Tensor, rule: Rule | None, from_logits: bool, with_gradient: bool, balanced: bool
    ) -> SoftSums:
        if preds.dtype not in floats.DTYPES or not self._fits:
            return super().loss_sums(preds, rule, from_logits, with_gradient, balanced)
        dtype = torch.promote_types(preds.dtype, torch.float32)
        gradient, sums = preds.new_empty(preds.shape, dtype=dtype) if with_gradient else None, []
        for part in _parts(self.target):
            batch, out = _batch(preds, part), None if gradient is None else _batch(gradient, part)
            if rule is None:
                target = _batch(self.target, part)
                sums.append(pooled.pooled_sums(batch, target, self.ignore, from_logits, balanced, out))
            else:
                _, pairs = self._pairs(part, rule, None)
                sums.append(soft.soft_sums(_upright(batch), pairs, from_logits, balanced, out))
        overlap, weight, votes = _joined(sums).unbind(1)
        return SoftSums(overlap, weight, votes, gradient)

    @classmethod
    @checked(samples.soft_loss)
    def soft_loss(cls, sums: SoftSums, dtype: torch.dtype, clamp: bool) -> SoftLoss:
        return loss.soft_loss(sums, dtype, clamp)

    @classmethod
    @checked(samples.scale)
    def scale(cls, gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Tensor:
        return (loss.scale if dtype in floats.DTYPES else super().scale)(gradient, slope, upstream, dtype)

    def _pairs(self, part: range, rule: Rule, preds: Tensor | None) -> tuple[Any, Pairs]:
        """The indices of a metric's `preds`, and these images' pairs. The loss has none, and sees both ends."""
        target, window = _batch(self.target, part), rule.fixed()
        if window is None and rule.alpha * max(target.shape[-3:]) > MAX_WINDOW:
            for image in part:
                self.window(image, rule)  # the host refuses a window that is too large
        axes, target = _axes(target), _upright(target)
        relabelled = relabel(target, self.ignore, preds, window is None and not rule.connected)
        sums = relabelled.sums
        if window is not None:
            window = Window(*(tuple(values[axis] for axis in axes) for values in window))
        elif rule.connected:
            found = torch.tensor([self.region_sums(image, True) for image in part], device="cpu")
            sums = found[..., [0, *(1 + axis for axis in axes)]].to(target.device)
        sides = Sides(*target.shape[-3:])
        listed = offsets.list_offsets(sums, sides, window or rule, both_ends=preds is None)
        return relabelled.preds, Pairs(relabelled.target, target.shape[1], *listed, *sides)


def _fits(maps: Tensor) -> bool:
    return Sides(*maps.shape[-3:]).length <= MAX_LENGTH


def _parts(*sides: Images) -> list[range]:
    """The images that can share a launch: all of them, unless a side is a list."""
    images = range(len(sides[0]))
    return [images] if all(isinstance(side, Tensor) for side in sides) else [images[i : i + 1] for i in images]


def _batch(images: Images, part: range) -> Tensor:
    if isinstance(images, list):
        return images[part.start][None]
    return images if len(part) == images.shape[0] else images[part.start : part.stop]


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _axes(maps: Tensor) -> list[int]:
    """The three axes, with the one first that a flat volume is sliced across."""
    across = families(maps.shape)[0]
    return [across, *(axis for axis in range(3) if axis != across)]


def _upright(maps: Tensor) -> Tensor:
    """A view in which a flat volume is an image. Its pixels keep their order."""
    across = families(maps.shape)[0]
    return maps.movedim(across - 3, -3) if across else maps
