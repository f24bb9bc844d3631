"""The complete back end, for any device, in plain PyTorch. It needs no float64.

Each function here is a job that `choice.run` takes. A fast path that does one must give the same result.
"""

import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.rule import RegionSums, Rule
from epr_torch._backends.contingency import Contingency, PairCounts
from epr_torch._backends.contract import Backward, ClassScores, ClassTables, Counts, Request, SoftLoss
from epr_torch._backends.portable import boxes, contingency, counts, labels, loss, pooled, soft
from epr_torch._backends.portable.components import component_sums
from epr_torch._backends.portable.tiles import Pairs
from epr_torch._backends.ratios import fixed_scores
from epr_torch._inputs.labels import by_image
from epr_torch._warnings import warn


def check(device: torch.device) -> None:
    """Every device will do, but Apple's lacks operations on integers in older PyTorch."""
    if device.type == "mps" and torch.__version__ < "2.9":
        warn(
            f"epr_torch needs PyTorch 2.9 or later on MPS, but this is {torch.__version__}, where a call may "
            "fail or give an inexact score. Upgrade PyTorch, or move the tensors to the CPU.",
            RuntimeWarning,
        )


def predict_labels(request: ClassScores) -> tuple[Tensor, Tensor | None]:
    """(B, D, H, W) labels: the first of the highest classes, or `preds > threshold` for the only channel.

    Under `validate_args`, the second result is a tensor of one value, which is not 0 if `preds` has a NaN.
    """
    preds, threshold = request.preds, request.options.threshold
    best, found = labels.highest(preds) if threshold is None else labels.above(preds, threshold)
    return found, best.isnan().any() if request.options.validate_args else None


def region_sums(request: Request) -> list[RegionSums]:
    """Each image's annotated regions, on the host. It reads no `preds`, and waits once for a batch tensor."""
    target, ignore = request.target, request.options.ignore_index
    if request.options.regions == "connected":
        on_host = target.cpu() if isinstance(target, Tensor) else [image.cpu() for image in target]
        return [component_sums(annotations, ignore) for annotations in on_host]
    sums = torch.stack([boxes.box_sums(volume, ignore) for annotations in target for volume in annotations])
    return list(by_image(sums.tolist(), target))


def count_table(request: Request) -> Tensor:
    """(B, 4) int64 votes n00, n01, n10, n11. A 1 is "together": for the annotator, then for the prediction."""
    return torch.stack([counts.table(preds, pairs) for preds, pairs in _images(request)])


def count_agreement(request: Request) -> Tensor:
    """(B, 2) int64 votes for the prediction and against it: n00 + n11 and n01 + n10."""
    table = count_table(request)
    return table[:, :2] + table[:, 2:].flip(1)


def count_terms(request: Request) -> Tensor:
    """(B, 5) int64: the sum of f * w over RPP's, RMM's and RPM's pairs; the votes; the pairs with a vote."""
    return torch.stack([counts.terms(preds, pairs) for preds, pairs in _images(request)])


def count_classes(request: Request) -> ClassTables:
    """A table for each of `num_classes` labels. A vote counts at both ends, for the annotator's label there."""
    found = [counts.class_tables(preds, pairs, request.options.num_classes) for preds, pairs in _images(request)]
    tables, strays = map(torch.stack, zip(*found, strict=True))
    return ClassTables(tables, strays.any())


def pixel_tables(request: Request) -> list[Tensor]:
    """Each image's int32 (4, D, H, W) n00, n01, n10 and n11, over the pairs that each pixel is in."""
    return [counts.pixel_tables(preds, pairs) for preds, pairs in _images(request)]


def pixel_errors(request: Request) -> list[Tensor]:
    """Each image's int32 (3, D, H, W) sums over those pairs: |w| if wrongly merged, if wrongly split; votes."""
    return [counts.pixel_errors(preds, pairs) for preds, pairs in _images(request)]


def contingency_tables(request: Request) -> list[list[Contingency]]:
    """Each image's table against each of its annotators."""
    return contingency.tables(request.preds, request.target, request.options.ignore_index)


def pair_counts(request: Request) -> list[list[PairCounts]]:
    """What the Rand-type scores over all pairs need of those tables."""
    return [[table.pair_counts() for table in tables] for tables in contingency_tables(request)]


def divide(request: Counts) -> Tensor:
    """`ratios.fixed_scores` for each row of counts, as an int64 (B, scores + 1) tensor."""
    rows, formula = request.counts, request.formula
    if rows.device.type == "cpu":  # where a few integers are quicker than as many operators
        return torch.from_numpy(np.array([fixed_scores(formula, row) for row in rows.tolist()], np.int64))
    return torch.stack(fixed_scores(formula, rows.unbind(1)), dim=1)


def soft_loss(request: Request) -> SoftLoss:
    """1 - soft EPR, for logits or probabilities. One channel stands for the two classes (1 - p, p)."""
    classes = loss.with_two_classes(request)
    sums = (
        pooled.pooled_sums(classes) if request.options.pairs == "all" else soft.soft_sums(classes, _pairs(request))
    )
    return loss.from_sums(sums, request, classes)


def scale(request: Backward) -> Tensor:
    """Each image's `gradient` times its `slope` and `upstream`, then rounded to `dtype`. 0 where `slope` is."""
    scaled = torch.empty_like(request.gradient, dtype=request.dtype)
    rows, silent = scaled.flatten(1), request.slope == 0
    torch.mul(request.gradient.flatten(1), (request.slope * request.upstream)[:, None], out=rows)
    if scaled.device.type != "cpu" or silent.any():  # a CPU can skip the pass
        rows.masked_fill_(silent[:, None], 0)
    return scaled


def _pairs(request: Request) -> list[Pairs]:
    """Each image's pairs: in the fixed window, or in the one that suits its regions."""
    rule, ignore = Rule.of(request.options), request.options.ignore_index
    fixed = rule.fixed()
    windows = [fixed] * len(request.target) if fixed else map(rule.measured, region_sums(request))
    return [
        Pairs(annotations, ignore, window) for annotations, window in zip(request.target, windows, strict=True)
    ]


def _images(request: Request) -> list[tuple[Tensor, Pairs]]:
    return list(zip(request.preds, _pairs(request), strict=True))
