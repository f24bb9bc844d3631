"""One image's measures at every threshold."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._backends.choice import run
from epr_torch._backends.contract import Backend, Contingency
from epr_torch._bsds.files import Result
from epr_torch._bsds.hierarchy import Hierarchy
from epr_torch._inputs.labels import is_kept
from epr_torch._measures import rand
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

    def work(kernels: type[Backend]) -> Curves:
        return _curves(result, kernels(target[None, :, None], options.ignore_index), thresholds, options)

    return run(work, options.backend, target.device)


def _curves(result: Result, backend: Backend, thresholds: np.ndarray, options: Options) -> Curves:
    """One back end serves every threshold, so the annotations are prepared once."""
    if result.format == "ucm2":
        cuts = _hierarchy_cuts(Hierarchy(result.values, thresholds), backend)
    else:
        cuts = _given_cuts(result.values, backend)
    area = int(is_kept(backend.target[0], backend.ignore).sum())

    rows, best = [], np.zeros(1)
    for labels, tables, repeats in cuts:
        votes = all_pairs = rand.all_pairs(tables)
        if options.pairs == "awps":
            votes = tuple(backend.count_table(labels, Rule.of(options))[0].tolist())
        epr, balanced = rand.evaluate(rand.epr, votes), rand.evaluate(rand.balanced_epr, votes)
        pri = rand.to_pr(rand.evaluate(rand.epr, all_pairs))
        covered = np.concatenate([covered_areas(table) for table in tables])
        best = np.maximum(best, covered)
        rows += [(epr, balanced, pri, variation(tables)[0], _ratio(covered.sum(), area))] * repeats
    eprs, balanced_eprs, pris, vois, coverings = np.array(rows).T
    return Curves(eprs, balanced_eprs, pris, vois, coverings, _ratio(best.sum(), area), area)


def _given_cuts(segs: np.ndarray, backend: Backend) -> Iterator[_Cut]:
    for labels in torch.from_numpy(segs).to(backend.target[0].device)[:, None, None]:
        yield _Cut(labels, backend.contingency(labels, ordered=True)[0], 1)


def _hierarchy_cuts(hierarchy: Hierarchy, backend: Backend) -> Iterator[_Cut]:
    """Pixels are counted once, by atom. A cut's tables are those with their rows merged."""
    target = backend.target[0][:, 0]
    finest = backend.contingency(torch.from_numpy(hierarchy.atoms).to(target.device)[None, None], ordered=True)[0]
    # A table has no row for an atom that its annotator ignores throughout.
    atom_of_row = [
        np.flatnonzero(np.bincount(hierarchy.atoms[kept]))
        for kept in is_kept(target, backend.ignore).cpu().numpy()
    ]
    for regions, repeats in hierarchy.cuts():
        labels = regions.astype(np.min_scalar_type(-len(regions))).take(hierarchy.atoms)
        tables = [_merge_rows(table, regions[rows]) for table, rows in zip(finest, atom_of_row, strict=True)]
        yield _Cut(torch.from_numpy(labels).to(target.device)[None, None], tables, repeats)


def _merge_rows(table: Contingency, regions: np.ndarray) -> Contingency:
    """The table of a coarser prediction, in which region i is part of `regions[i]`."""
    width = table.columns.max(initial=0) + 1
    cells, cell_of = np.unique(regions[table.rows] * width + table.columns, return_inverse=True)
    return Contingency(cells // width, cells % width, np.bincount(cell_of, table.counts).astype(np.int64))


def _ratio(part: float, whole: int) -> float:
    return part / whole if whole else np.nan
