"""The back end for any device, in plain PyTorch. It needs no float64."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from itertools import islice
from typing import TypeVar

import torch
from torch import Tensor

from epr_torch._awps.components import component_sums
from epr_torch._awps.rule import RegionSums, Rule
from epr_torch._backends.contract import Backend, Contingency, PairCounts, SoftLoss, SoftSums
from epr_torch._backends.portable import boxes, contingency, counts, labels, pooled, soft
from epr_torch._backends.portable.tiles import Tiling, narrowed, tilings
from epr_torch._backends.ratios import Formula, fixed_scores
from epr_torch._inputs.labels import Images
from epr_torch._warnings import warn

T = TypeVar("T")


class PortableBackend(Backend):
    """Works image by image, on a few large tiles of pairs each."""

    @classmethod
    def check(cls, device: torch.device) -> None:
        """Every device will do, but Apple's lacks operations on integers in older PyTorch."""
        if device.type == "mps" and torch.__version__ < "2.9":
            warn(
                f"epr_torch needs PyTorch 2.9 or later on MPS, but this is {torch.__version__}, where a call may "
                "fail or give an inexact score. Upgrade PyTorch, or move the tensors to the CPU.",
                RuntimeWarning,
            )

    @classmethod
    def labels(cls, preds: Tensor, threshold: float | None, find_nan: bool) -> tuple[Tensor, Tensor | None]:
        best, found = labels.highest(preds) if threshold is None else labels.above(preds, threshold)
        return found, best.isnan().any() if find_nan else None

    def region_sums(self, image: int, connected: bool) -> RegionSums:
        return component_sums(self._on_host[image], self.ignore) if connected else self._label_sums[image]

    @cached_property
    def _on_host(self) -> Images:
        return self.target.cpu() if isinstance(self.target, Tensor) else [image.cpu() for image in self.target]

    @cached_property
    def _label_sums(self) -> list[RegionSums]:
        return list(self.by_image(self.box_sums().tolist()))

    def by_image(self, items: Iterable[T]) -> list[list[T]]:
        """One item for each annotator of each image, as a list for each image."""
        remaining = iter(items)
        return [list(islice(remaining, len(annotations))) for annotations in self.target]

    def box_sums(self) -> Tensor:
        """The region sums by label on the device: an int64 row for each annotator of each image."""
        return torch.stack(
            [boxes.box_sums(volume, self.ignore) for annotations in self.target for volume in annotations]
        )

    def tilings(self, image: int, rule: Rule) -> Iterator[Tiling]:
        """One image's pairs, a stack of slices at a time."""
        return tilings(self.target[image], self.ignore, self.window(image, rule))

    def count_table(self, preds: Images, rule: Rule) -> Tensor:
        return self._count(counts.table, preds, rule)

    def count_terms(self, preds: Images, rule: Rule) -> Tensor:
        return self._count(counts.terms, preds, rule)

    def _count(self, count: Callable[[Tensor, Iterator[Tiling]], Tensor], preds: Images, rule: Rule) -> Tensor:
        return torch.stack([count(narrowed(image), self.tilings(i, rule)) for i, image in enumerate(preds)])

    def contingency(self, preds: Images, ordered: bool) -> list[list[Contingency]]:
        return self.by_image(contingency.tables(preds, self.target, self.ignore))

    def pair_counts(self, preds: Images) -> list[list[PairCounts]]:
        return [[table.pair_counts() for table in tables] for tables in self.contingency(preds, ordered=False)]

    @classmethod
    def divide(cls, counts: Tensor, formula: Formula) -> Tensor:
        if counts.device.type == "cpu":  # where a few integers are quicker than as many operators
            return counts.new_tensor([fixed_scores(formula, row) for row in counts.tolist()])
        return torch.stack(fixed_scores(formula, counts.unbind(1)), dim=1)

    def soft_sums(
        self, preds: Tensor, rule: Rule, from_logits: bool, with_gradient: bool, balanced: bool
    ) -> SoftSums:
        return soft.soft_sums(
            preds, (self.tilings(i, rule) for i in range(len(preds))), from_logits, with_gradient, balanced
        )

    def pooled_sums(self, preds: Tensor, from_logits: bool, with_gradient: bool, balanced: bool) -> SoftSums:
        return pooled.pooled_sums(preds, self.target, self.ignore, from_logits, with_gradient, balanced)

    def loss_sums(
        self, preds: Tensor, rule: Rule | None, from_logits: bool, with_gradient: bool, balanced: bool
    ) -> SoftSums:
        method = self.pooled_sums if rule is None else partial(self.soft_sums, rule=rule)
        add_up = partial(method, with_gradient=with_gradient, balanced=balanced)
        if preds.shape[1] > 1:
            return add_up(preds, from_logits=from_logits)
        preds = preds.to(torch.promote_types(preds.dtype, torch.float32)).contiguous()
        no, yes = ((-preds).sigmoid(), preds.sigmoid()) if from_logits else (1 - preds, preds)
        sums = add_up(torch.cat([no, yes], dim=1), from_logits=False)
        if sums.gradient is None:
            return sums
        gradient = sums.gradient[:, 1:] - sums.gradient[:, :1]
        return sums._replace(gradient=gradient.mul_(no * yes) if from_logits else gradient)

    @classmethod
    def soft_loss(cls, sums: SoftSums, dtype: torch.dtype, clamp: bool) -> SoftLoss:
        overlap, weight, votes, _ = sums
        silent = votes == 0
        loss = ((votes + weight - 2 * overlap) / votes).masked_fill(silent, 0).to(dtype)
        slope = (-2 / votes.to(dtype)).masked_fill(silent, 0)
        return SoftLoss(loss.clamp(0, 2) if clamp else loss, slope, (~silent).sum(dtype=dtype).clamp(min=1))

    @classmethod
    def scale(cls, gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Tensor:
        scaled = torch.empty_like(gradient, dtype=dtype)
        rows, silent = scaled.flatten(1), slope == 0
        torch.mul(gradient.flatten(1), (slope * upstream)[:, None], out=rows)
        if scaled.device.type != "cpu" or silent.any():  # a CPU can skip the pass
            rows.masked_fill_(silent[:, None], 0)
        return scaled
