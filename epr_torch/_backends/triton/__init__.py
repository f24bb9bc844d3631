"""The CUDA back end: Triton kernels, each launched once for a whole batch tensor.

scores -> `labels` -> `codes` -> `offsets` -> `counts` -> `quotients`
                                          \\-> `soft` -> `loss`
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from epr_torch._awps.pairs import families
from epr_torch._awps.rule import Rule
from epr_torch._backends.contract import SoftLoss, SoftSums
from epr_torch._backends.portable import PortableBackend
from epr_torch._backends.ratios import Formula
from epr_torch._backends.triton import codes, counts, floats, labels, loss, offsets, quotients, runtime, soft
from epr_torch._backends.triton.layout import MAX_LENGTH, Sides
from epr_torch._backends.triton.pairs import MAX_ANNOTATORS, Pairs
from epr_torch._backends.triton.selfcheck import compare_with_portable
from epr_torch._inputs.labels import Images
from epr_torch._options import MAX_WINDOW


class TritonBackend(PortableBackend):
    """Waits for the device only to find connected pieces. A list is taken image by image, each as a batch of one.

    What is too large for 32-bit indices is left to the portable class.
    """

    @classmethod
    def check(cls, device: torch.device) -> None:
        if device.type != "cuda" and not (device.type == "cpu" and runtime.INTERPRETED):
            raise RuntimeError(
                "it takes CUDA tensors (or CPU tensors, for debugging, if TRITON_INTERPRET=1 is set before "
                "Triton is imported)"
            )
        compare_with_portable(cls, device)

    @classmethod
    def labels(cls, scores: Tensor, threshold: float | None, find_nan: bool) -> tuple[Tensor, Tensor | None]:
        if scores.dtype not in floats.DTYPES or not _fits(scores):
            return super().labels(scores, threshold, find_nan)
        return labels.labels(scores, threshold, find_nan)

    @property
    def _fits(self) -> bool:
        batches = [self.target] if isinstance(self.target, Tensor) else self.target
        return all(_fits(planes) and planes.shape[-4] <= MAX_ANNOTATORS for planes in batches)

    def box_sums(self) -> Tensor:
        if not self._fits:
            return super().box_sums()
        batches = (_batch(self.target, part) for part in _parts(self.target))
        return torch.cat([codes.encode(batch, self.ignore, None, True).sums.flatten(0, 1) for batch in batches])

    def count_table(self, preds: Images, rule: Rule) -> Tensor:
        return (
            self._counts(preds, rule, terms=False)
            if self._fits and not rule.pixels
            else super().count_table(preds, rule)
        )

    def count_terms(self, preds: Images, rule: Rule) -> Tensor:
        return (
            self._counts(preds, rule, terms=True)
            if self._fits and not rule.pixels
            else super().count_terms(preds, rule)
        )

    def _counts(self, preds: Images, rule: Rule, terms: bool) -> Tensor:
        parts = _parts(preds, self.target)
        return _joined([counts.count(*self._pairs(part, rule, _batch(preds, part)), terms) for part in parts])

    @classmethod
    def divide(cls, counts: Tensor, formula: Formula) -> Tensor:
        return quotients.divide(counts, formula)

    def soft_sums(
        self, preds: Tensor, rule: Rule, from_logits: bool, with_gradient: bool, balanced: bool
    ) -> SoftSums:
        if preds.dtype not in floats.DTYPES or not self._fits or balanced or rule.pixels:
            return super().soft_sums(preds, rule, from_logits, with_gradient, balanced)
        dtype = torch.promote_types(preds.dtype, torch.float32)
        gradient, sums = preds.new_empty(preds.shape, dtype=dtype) if with_gradient else None, []
        for part in _parts(self.target):
            _, pairs = self._pairs(part, rule, None)
            out = None if gradient is None else _batch(gradient, part)
            sums.append(soft.soft_sums(_upright(_batch(preds, part)), pairs, from_logits, out))
        overlap, whole = map(_joined, zip(*sums, strict=True))
        return SoftSums(overlap, whole[:, 0], whole[:, 1], gradient)

    @classmethod
    def soft_loss(cls, sums: SoftSums, dtype: torch.dtype, clamp: bool) -> SoftLoss:
        return loss.soft_loss(sums, dtype, clamp)

    @classmethod
    def scale(cls, gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Tensor:
        return (loss.scale if dtype in floats.DTYPES else super().scale)(gradient, slope, upstream, dtype)

    def _pairs(self, part: range, rule: Rule, preds: Tensor | None) -> tuple[Any, Pairs]:
        """The codes of a metric's `preds`, and these images' pairs. The loss has none, and sees both ends."""
        target = _batch(self.target, part)
        if rule.granularity or rule.alpha * max(target.shape[-3:]) > MAX_WINDOW:
            for image in part[:1] if rule.granularity else part:
                self.window(image, rule)  # the host refuses a window that is too large
        axes, target = _axes(target), _upright(target)
        measure = rule.granularity is None
        encoded = codes.encode(target, self.ignore, preds, measure and not rule.connected)
        sums = encoded.sums
        if measure and rule.connected:
            found = torch.tensor([self.region_sums(image, True) for image in part], device="cpu")
            sums = found[..., [0, *(1 + axis for axis in axes)]].to(target.device)
        elif rule.granularity:
            rule = rule._replace(granularity=tuple(rule.granularity[axis] for axis in axes))
        sides = Sides(*target.shape[-3:])
        listed = offsets.list_offsets(sums, sides, rule, both_ends=preds is None)
        return encoded.preds, Pairs(encoded.target, target.shape[1], *listed, *sides)


def _fits(maps: Tensor) -> bool:
    return Sides(*maps.shape[-3:]).length <= MAX_LENGTH


def _parts(*sides: Images) -> list[range]:
    """The images that can share a launch: all of them, unless a side is a list."""
    images = range(len(sides[0]))
    return [images] if all(isinstance(side, Tensor) for side in sides) else [images[i : i + 1] for i in images]


def _batch(images: Images, part: range) -> Tensor:
    return images[part.start : part.stop] if isinstance(images, Tensor) else images[part.start][None]


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def _axes(maps: Tensor) -> list[int]:
    """The three axes, with the one first that a flat volume is sliced across."""
    across = families(maps.shape)[0]
    return [across, *(axis for axis in range(3) if axis != across)]


def _upright(maps: Tensor) -> Tensor:
    """A view in which a flat volume is an image. Its pixels keep their order."""
    return maps.movedim(_axes(maps)[0] - 3, -3)
