"""One image's measures at every threshold."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.rule import granularity_of
from epr_torch._backends import portable
from epr_torch._backends.choice import run
from epr_torch._backends.contingency import Contingency
from epr_torch._backends.contract import Request
from epr_torch._bsds.files import Result
from epr_torch._bsds.hierarchy import Hierarchy
from epr_torch._inputs.labels import is_kept
from epr_torch._measures import rand
from epr_torch._measures.counting import region_sums
from epr_torch._measures.regions import covered_areas, variation
from epr_torch._options import Options


class Curves(NamedTuple):
    """An image's scores, one per threshold. They are NaN if it has nothing to score."""

    epr: np.ndarray
    balanced_epr: np.ndarray
    pri: np.ndarray
    voi: np.ndarray
    covering: np.ndarray
    best_covering: float
    """The covering when each annotated region takes its best match over all thresholds."""
    area: int
    """The labelled pixels of all annotators: the image's weight in the data set's covering."""


class _Cut(NamedTuple):
    """A segmentation, its table against each annotator, and the number of thresholds that give it."""

    labels: Tensor
    tables: list[Contingency]
    repeats: int


def measure(result: Result, target: Tensor, thresholds: np.ndarray, options: Options) -> Curves:
    """Score a `ucm2` at `thresholds`, or each of the `segs`, against (K, H, W) annotations on their device."""
    target = target[None, :, None].contiguous()
    area = int(is_kept(target, options.ignore_index).sum())
    if area and options.pairs == "awps" and not (options.window or options.granularity):  # once for all thresholds
        options = replace(options, granularity=granularity_of(region_sums(target, options)[0]))
    if result.format == "ucm2":
        cuts = _hierarchy_cuts(Hierarchy(result.values, thresholds), target, options)
    else:
        cuts = _given_cuts(result.values, target, options)

    rows, best = [], np.zeros(1)
    for labels, tables, repeats in cuts:
        votes = all_pairs = rand.all_pairs(tables)
        if options.pairs == "awps":
            votes = tuple(run(portable.count_table, Request(labels, target, options))[0].tolist())
        epr, balanced = rand.evaluate(rand.epr, votes), rand.evaluate(rand.balanced_epr, votes)
        pri = rand.to_pr(rand.evaluate(rand.epr, all_pairs))
        covered = np.concatenate([covered_areas(table) for table in tables])
        best = np.maximum(best, covered)
        rows += [(epr, balanced, pri, variation(tables)[0], _ratio(covered.sum(), area))] * repeats
    eprs, balanced_eprs, pris, vois, coverings = np.array(rows).T
    return Curves(eprs, balanced_eprs, pris, vois, coverings, _ratio(best.sum(), area), area)


def _given_cuts(segs: np.ndarray, target: Tensor, options: Options) -> Iterator[_Cut]:
    for labels in torch.from_numpy(segs).to(target.device)[:, None, None]:
        yield _Cut(labels, run(portable.contingency_tables, Request(labels, target, options))[0], 1)


def _hierarchy_cuts(hierarchy: Hierarchy, target: Tensor, options: Options) -> Iterator[_Cut]:
    """Pixels are counted once, by atom. A cut's tables are those with their rows merged."""
    atoms = torch.from_numpy(hierarchy.atoms).to(target.device)[None, None]
    [finest] = run(portable.contingency_tables, Request(atoms, target, options))
    for regions, repeats in hierarchy.cuts():
        labels = regions.astype(np.min_scalar_type(-len(regions))).take(hierarchy.atoms)
        tables = [_merge_rows(table, regions[table.predicted]) for table in finest]
        yield _Cut(torch.from_numpy(labels).to(target.device)[None, None], tables, repeats)


def _merge_rows(table: Contingency, regions: np.ndarray) -> Contingency:
    """The table of a coarser prediction, in which row i is part of the region `regions[i]`."""
    (predicted, rows), width = np.unique(regions, return_inverse=True), len(table.annotated)
    cells, cell_of = np.unique(rows[table.rows] * width + table.columns, return_inverse=True)
    counts = np.bincount(cell_of, table.counts).astype(np.int64)
    return Contingency(cells // width, cells % width, counts, predicted, table.annotated)


def _ratio(part: float, whole: int) -> float:
    return part / whole if whole else np.nan
