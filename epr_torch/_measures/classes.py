"""A score for each class, from its pair confusion table. A vote counts at both ends of its pair."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._backends import portable
from epr_torch._backends.choice import run
from epr_torch._backends.contingency import Contingency
from epr_torch._backends.contract import Request
from epr_torch._inputs.batch import Batch
from epr_torch._inputs.labels import is_kept
from epr_torch._inputs.values import nan_refusal
from epr_torch._measures import rand
from epr_torch._measures.counting import count_rows, to_device
from epr_torch._options import Options
from epr_torch._warnings import format_message, named


class Rates(NamedTuple):
    """Each class's score and its two terms. One that has no votes is NaN."""

    epr: Tensor
    merge: Tensor
    split: Tensor


def rates(tables: Tensor | np.ndarray) -> Rates:
    """From (..., C, 2, 2) tables, in float64 where the device has it."""
    counts = torch.as_tensor(tables)
    n00, n01, n10, n11 = counts.flatten(-2).to(torch.float32 if counts.is_mps else torch.float64).unbind(-1)
    [halves] = rand.balanced_epr(n00, n01, n10, n11)
    epr = torch.stack([numerator / denominator for numerator, denominator in halves]).nanmean(0)
    return Rates(epr, n01 / (n00 + n01), n10 / (n10 + n11))


def macro(values: Tensor) -> Tensor:
    """The mean of (..., C) values over the classes that have one."""
    return values.nanmean(-1)


def averaged(tables: Tensor, options: Options) -> Rates:
    """The float32 rates of (C, 2, 2) tables, as `average` asks."""
    return Rates(*((macro(values) if options.average == "macro" else values).float() for values in rates(tables)))


def class_confusion(batch: Batch, options: Options) -> Tensor:
    """Each image's int64 (C, 2, 2) tables."""
    return count_rows(class_tables, 4 * options.num_classes, batch, options).view(-1, options.num_classes, 2, 2)


def class_tables(request: Request, nan: Tensor | None = None) -> Tensor:
    """(B, C, 4) n00, n01, n10 and n11. Under `validate_args`, a label that is no class is refused, as is `nan`."""
    tables, stray = (
        _over_all_pairs(request) if request.options.pairs == "all" else run(portable.count_classes, request)
    )
    if request.options.validate_args and (stray if nan is None else nan | stray):  # one wait for both
        raise nan_refusal("preds") if nan else _refusal(request)
    return tables.contiguous()


def _over_all_pairs(request: Request) -> tuple[Tensor, bool]:
    classes, stray = request.options.num_classes, False
    tables = np.zeros((len(request.target), classes, 4), np.int64)
    for own, annotators in zip(tables, run(portable.contingency_tables, request), strict=True):
        for table in annotators:
            is_class = (table.annotated >= 0) & (table.annotated < classes)
            own[table.annotated[is_class]] += _by_region(table)[is_class]
            stray |= not is_class.all()
    return to_device(tables, request.device), stray


def _by_region(table: Contingency) -> np.ndarray:
    """For each annotated region, the votes on the pairs from its pixels to all others."""
    predicted, area = table.areas()
    together, votes = area * (area - 1), area * (area.sum() - 1)
    joined, n11 = np.zeros((2, len(area)), np.int64)
    np.add.at(joined, table.columns, table.counts * (predicted[table.rows] - 1))
    np.add.at(n11, table.columns, table.counts * (table.counts - 1))
    return np.stack([votes - together - joined + n11, joined - n11, together - n11, n11], axis=1)


def _refusal(request: Request) -> ValueError:
    options = request.options
    kept = (maps.cpu().numpy()[is_kept(maps, options.ignore_index).cpu().numpy()] for maps in request.target)
    label = next(n for labels in kept for n in np.unique(labels).tolist() if not 0 <= n < options.num_classes)
    template = (
        "{target} holds {what}, but with {classes} the labels run from 0 to {last}. If those pixels are "
        "unlabelled, pass {ignore}."
    )
    message = format_message(
        template,
        target=format_message("`target`", "a target"),
        what="pixels in no class" if label == -1 and options.input_format == "one-hot" else f"the label {label}",
        classes=named("num_classes", options.num_classes),
        last=options.num_classes - 1,
        ignore=named("ignore_index", label),
    )
    return ValueError(message)
