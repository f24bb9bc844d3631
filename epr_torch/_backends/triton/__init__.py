"""The fast path for CUDA: Triton kernels, each launched once for a whole batch tensor.

class scores -> `labels` -> `relabel` -> `offsets` -> `counts` -> `quotients`      in a window
                                                  \\-> `classes`
                                                  \\-> `soft` -> `loss`
                        \\-> `groups` -> `pooled` -> `loss`                         over all pairs

It waits for the device only to find connected components, and to answer on the host. A list is taken image by
image, each as a batch of one.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from epr_torch._awps.pairs import Window, families
from epr_torch._awps.rule import RegionSums, Rule
from epr_torch._backends import portable
from epr_torch._backends.contingency import Contingency, PairCounts, by_annotator
from epr_torch._backends.contract import AnyRequest, Backward, ClassScores, ClassTables, Counts, Request, SoftLoss
from epr_torch._backends.triton import (
    classes,
    counts,
    groups,
    labels,
    loss,
    offsets,
    pooled,
    quotients,
    samples,
    soft,
)
from epr_torch._backends.triton.floats import DTYPES
from epr_torch._backends.triton.layout import MAX_LENGTH, Sides
from epr_torch._backends.triton.pairs import MAX_ANNOTATORS, Pairs
from epr_torch._backends.triton.relabel import relabel
from epr_torch._backends.triton.runtime import check as check
from epr_torch._backends.triton.selfcheck import checked
from epr_torch._inputs.labels import Images, by_image
from epr_torch._options import MAX_WINDOW, Options

FIELDS = frozenset(
    {"preds", "target", "options", "with_gradient", "counts", "formula", "gradient", "slope", "upstream", "dtype"}
    | {"alpha", "beta", "regions", "granularity", "window", "pairs", "balanced"}
    | {"ignore_index", "num_classes", "threshold", "from_logits", "validate_args"}
)


def supports(job: Callable[..., Any], request: AnyRequest) -> bool:
    """The kernels know four kinds of float, hold positions in 32 bits, and divide sums of counts."""
    if isinstance(request, Counts):
        return quotients.factors(request.formula, request.counts.shape[1]) is not None
    if isinstance(request, Backward):
        return request.dtype in DTYPES
    if isinstance(request, ClassScores):
        return request.preds.dtype in DTYPES and _fits(request.preds)
    if job is portable.region_sums and request.options.regions == "connected":
        return False
    if job is portable.soft_loss and request.class_scores.dtype not in DTYPES:
        return False
    batches = [request.target] if isinstance(request.target, Tensor) else request.target
    return all(_fits(batch) and batch.shape[-4] <= MAX_ANNOTATORS for batch in batches)


@checked(samples.class_scores)
def predict_labels(request: ClassScores) -> tuple[Tensor, Tensor | None]:
    return labels.labels(request.preds, request.options.threshold, request.options.validate_args)


@checked(samples.over_all_pairs)
def region_sums(request: Request) -> list[RegionSums]:
    batches = (_batch(request.target, part) for part in _parts(request.target))
    sums = [relabel(batch, request.options.ignore_index, None, True).sums.flatten(0, 1) for batch in batches]
    return list(by_image(_joined(sums).tolist(), request.target))


@checked(samples.in_window)
def count_agreement(request: Request) -> Tensor:
    return _count(request, counts.AGREEMENT)


@checked(samples.in_window)
def count_table(request: Request) -> Tensor:
    return _count(request, counts.TABLE)


@checked(samples.in_window)
def count_terms(request: Request) -> Tensor:
    return _count(request, counts.TERMS)


@checked(samples.of_classes)
def count_classes(request: Request) -> ClassTables:
    shape = torch.Size([len(request.target), request.options.num_classes, 4])
    zeros = torch.zeros(shape.numel() + 1, dtype=torch.int64, device=request.device)
    tables, stray = zeros[:-1].view(shape), zeros[-1]
    for part in _parts(request.preds, request.target):
        target = _batch(request.target, part).contiguous()
        preds, pairs = _pairs(target, request.options, _batch(request.preds, part), both_ends=True)
        classes.add_votes(_batch(tables, part), stray, target, preds, pairs)
    return ClassTables(tables, stray)


@checked(samples.over_all_pairs)
def contingency_tables(request: Request) -> list[list[Contingency]]:
    tables = groups.contingency(_batches(request), request.options.ignore_index)
    return by_annotator(tables, request.preds, request.target)


@checked(samples.over_all_pairs)
def pair_counts(request: Request) -> list[list[PairCounts]]:
    rows, ignore = [], request.options.ignore_index
    for preds, target in _batches(request):
        annotated, predicted, both = (
            groups.tally(groups.measure(target, ignore, *by)) for by in ((), (preds,), (preds, True))
        )
        rows.append(torch.cat([annotated[:, :2], predicted[:, 1:2], both[:, 1:2]], dim=1))
    return by_image([PairCounts(*row) for row in _joined(rows).tolist()], request.target)


@checked(samples.counts)
def divide(request: Counts) -> Tensor:
    return quotients.divide(request.counts, request.formula)


@checked(samples.loss)
def soft_loss(request: Request) -> SoftLoss:
    preds, options, sums = request.class_scores, request.options, []
    gradient = preds.new_empty(preds.shape, dtype=request.wide) if request.with_gradient else None
    for part in _parts(request.target):
        batch, out = _batch(preds, part), None if gradient is None else _batch(gradient, part)
        target = _batch(request.target, part)
        if options.pairs == "all":
            sums.append(
                pooled.pooled_sums(batch, target, options.ignore_index, options.from_logits, options.balanced, out)
            )
        else:
            _, pairs = _pairs(target, options, None, both_ends=True)
            sums.append(soft.soft_sums(_upright(batch), pairs, options.from_logits, options.balanced, out))
    return SoftLoss(*loss.from_sums(_joined(sums), request.wide, clamp=options.from_logits), gradient)


@checked(samples.backward)
def scale(request: Backward) -> Tensor:
    return loss.scale(request.gradient, request.slope, request.upstream, request.dtype)


def _count(request: Request, columns: int) -> Tensor:
    listed = (_pairs(target, request.options, preds, both_ends=False) for preds, target in _batches(request))
    return _joined([counts.count(preds, pairs, columns) for preds, pairs in listed])


def _pairs(target: Tensor, options: Options, preds: Tensor | None, both_ends: bool) -> tuple[Any, Pairs]:
    """The indices of a metric's `preds`, which the loss lacks, and a batch's pairs."""
    rule = Rule.of(options)
    window, axes, on_host = rule.fixed(), _axes(target), None
    # Components are found on the host, which also refuses a window that is too large.
    if window is None and (rule.connected or rule.alpha * max(target.shape[-3:]) > MAX_WINDOW):
        on_host = portable.region_sums(Request([], target, options))
        for image in on_host:
            rule.measured(image)
    target = _upright(target)
    relabelled = relabel(target, options.ignore_index, preds, window is None and on_host is None)
    sums = relabelled.sums
    if window is not None:
        window = Window(*(tuple(values[axis] for axis in axes) for values in window))
    elif on_host is not None:
        sums = torch.tensor(on_host, device="cpu")[..., [0, *(1 + axis for axis in axes)]].to(target.device)
    sides = Sides(*target.shape[-3:])
    listed = offsets.list_offsets(sums, sides, window or rule, both_ends)
    return relabelled.preds, Pairs(relabelled.target, target.shape[1], *listed, *sides)


def _batches(request: Request) -> list[tuple[Tensor, Tensor]]:
    parts = _parts(request.preds, request.target)
    return [
        (_batch(request.preds, part).contiguous(), _batch(request.target, part).contiguous()) for part in parts
    ]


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
