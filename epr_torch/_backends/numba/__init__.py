"""The fast path for the CPU: vectorised Numba kernels, run on PyTorch's number of threads.

Each image goes from labels to sums on one thread. A small batch's images are shared out in parts.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.rule import RegionSums, Rule
from epr_torch._backends import portable
from epr_torch._backends.contingency import Contingency, PairCounts, by_annotator
from epr_torch._backends.contract import AnyRequest, Backward, ClassScores, ClassTables, Request, SoftLoss
from epr_torch._backends.numba import classes, contingency, counts, groups, labels, pooled, soft
from epr_torch._backends.numba.runtime import Kernel
from epr_torch._backends.numba.threads import run_images
from epr_torch._backends.portable import loss

FIELDS = frozenset(
    {"preds", "target", "options", "with_gradient", "gradient", "slope", "upstream", "dtype"}
    | {"alpha", "beta", "regions", "granularity", "window", "pairs", "balanced"}
    | {"ignore_index", "num_classes", "threshold", "from_logits", "validate_args"}
)


def check(device: torch.device) -> None:
    if device.type != "cpu":
        raise RuntimeError("it takes CPU tensors only")
    if numba.config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")


def supports(job: Callable[..., Any], request: AnyRequest) -> bool:
    return not isinstance(request, ClassScores) or request.preds.shape[1] <= labels.MAX_CLASSES


def predict_labels(request: ClassScores) -> tuple[Tensor, Tensor | None]:
    found, has_nan = labels.labels(request.preds, request.options.threshold)
    if request.options.validate_args:
        return found, torch.tensor(has_nan, device="cpu")
    # NaN that will not be refused is left to PyTorch's rules.
    return portable.predict_labels(request) if has_nan else (found, None)


def region_sums(request: Request) -> list[RegionSums]:
    connected = request.options.regions == "connected"
    return [groups.region_sums(group.annotations(), connected) for group in groups.split(request)]


def _count(kernel: Kernel, request: Request) -> Tensor:
    rule = Rule.of(request.options)
    tasks = [(kernel, group, rule) for group in groups.split(request, join_small=True)]
    return torch.from_numpy(np.concatenate(run_images(counts.count_group, tasks, groups.pixels(request))))


count_agreement = partial(_count, counts.agreement)
count_table = partial(_count, counts.table)
count_terms = partial(_count, counts.terms)


def count_classes(request: Request) -> ClassTables:
    rule, tables = (
        Rule.of(request.options),
        np.zeros((len(request.target), request.options.num_classes, 4), np.int64),
    )
    tasks = [(group, rule, tables[group.images]) for group in groups.split(request, join_small=True)]
    stray = any(run_images(classes.count_group, tasks, groups.pixels(request)))
    return ClassTables(torch.from_numpy(tables), torch.tensor(stray, device="cpu"))


def contingency_tables(request: Request) -> list[list[Contingency]]:
    tasks = [(Contingency.of, group) for group in groups.split(request)]
    images = run_images(contingency.summaries, tasks, groups.pixels(request))
    return by_annotator([table for tables in images for table in tables], request.preds, request.target)


def pair_counts(request: Request) -> list[list[PairCounts]]:
    tasks = [(PairCounts.of, group) for group in groups.split(request)]
    return run_images(contingency.summaries, tasks, groups.pixels(request))


def soft_loss(request: Request) -> SoftLoss:
    classes = loss.with_two_classes(request)
    sums = pooled.pooled_sums(classes) if request.options.pairs == "all" else soft.soft_sums(classes)
    return loss.from_sums(sums, request, classes)


def scale(request: Backward) -> Tensor:
    return soft.scale(request.gradient, request.slope, request.upstream, request.dtype)
