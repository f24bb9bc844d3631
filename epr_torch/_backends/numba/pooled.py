"""The loss's sums and gradient over all pairs, run by run. `portable.pooled` has the formulas.

A run is a stretch of pixels in which no annotator's label changes. One buffer holds the probabilities until
every run is pooled, and then the gradient.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch

from epr_torch._backends.contract import Request
from epr_torch._backends.numba.floats import exp
from epr_torch._backends.numba.memory import large_empty
from epr_torch._backends.numba.runtime import helper, kernel
from epr_torch._backends.numba.simd import load, maximum, splat, store, total
from epr_torch._backends.numba.strides import contiguous
from epr_torch._backends.numba.threads import run, run_images
from epr_torch._backends.portable.loss import SoftSums, apart_total
from epr_torch._inputs.labels import as_signed

_LANES = 16
# So many pixels of every class stay in the cache. No run is longer, so float32 can add one up.
_BLOCK = 1024
# The row of the pooled sums that takes all ignored pixels.
_IGNORED = 0


class _Runs(NamedTuple):
    """One image's runs. None crosses from one block to the next."""

    bounds: np.ndarray
    """Where each run starts, and then where the last one stops."""
    regions: np.ndarray
    """(runs, K) rows of the pooled sums. No two annotators share a region's row."""
    rows: list[slice]
    """The rows of each annotator's regions."""


def pooled_sums(request: Request) -> SoftSums:
    """The sums for two or more classes."""
    preds, with_gradient, options = request.class_scores, request.with_gradient, request.options
    from_logits, buffer = options.from_logits, large_empty(preds.shape, request.wide)
    if not (from_logits and preds.dtype == buffer.dtype and preds.is_contiguous()):
        preds = buffer.copy_(preds)
    values, probabilities = (tensor.flatten(2).numpy() for tensor in (preds, buffer))
    annotations = [as_signed(annotations, options.ignore_index) for annotations in request.target]

    def one_image(i: int, threads: int) -> tuple[float, int, int]:
        p, (labels, ignored) = probabilities[i], annotations[i]
        if from_logits:
            starts = np.array_split(np.arange(0, p.shape[1], _BLOCK, dtype=np.int64), threads)
            run(_softmax, [(values[i], p, part, _scratch(p)) for part in starts], threads)
        sums, pulls, runs = _pooled(
            p, contiguous(labels.numpy()).reshape(len(labels), -1), ignored, options.balanced
        )
        if with_gradient:
            if from_logits:  # a softmax is blind to what all classes share, which would drown their differences
                pulls -= pulls.mean(1, keepdims=True)
            pulls = pulls.astype(p.dtype)
            blocks = np.array_split(np.flatnonzero(runs.bounds[:-1] % _BLOCK == 0), threads)
            tasks = [(p, runs.bounds, runs.regions, pulls, part, _scratch(p), from_logits) for part in blocks]
            run(_to_gradient, tasks, threads)
        return sums

    columns = zip(*run_images(one_image, [(i,) for i in range(len(preds))], preds.numel()), strict=True)
    overlap, weight, votes = (
        preds.new_tensor(column, dtype=dtype)
        for column, dtype in zip(columns, (torch.float64, torch.int64, torch.int64), strict=True)
    )
    return SoftSums(overlap, weight, votes, buffer if with_gradient else None)


def _pooled(
    p: np.ndarray, labels: np.ndarray, ignored: tuple[int, ...], balanced: bool
) -> tuple[tuple[float, int, int], np.ndarray, _Runs]:
    """The overlap, the sum of w and the votes; then each region's pull m_r - ratio (m - m_r); and the runs."""
    runs = _runs(labels, ignored)
    pooled, areas = np.zeros((runs.rows[-1].stop, len(p)), np.float64), np.zeros(runs.rows[-1].stop, np.int64)
    overlap = -_pool(p, runs.bounds, runs.regions, pooled, areas) / 2
    pulls = np.zeros(pooled.shape, np.float64)
    together = sum(int(areas[rows] @ (areas[rows] - 1)) // 2 for rows in runs.rows)
    apart = sum(math.comb(int(areas[rows].sum()), 2) for rows in runs.rows) - together
    weighed = apart_total(together, apart, balanced)
    ratio = weighed / apart if apart else 1.0
    for rows in runs.rows:
        m_r, m = pooled[rows], pooled[rows].sum(0)
        pulls[rows] = (1 + ratio) * m_r - ratio * m
        overlap += ((1 + ratio) * np.square(m_r).sum() - ratio * np.square(m).sum()) / 2
    return (overlap, together - weighed, together + weighed), pulls, runs


def _runs(labels: np.ndarray, ignored: tuple[int, ...]) -> _Runs:
    """The runs of (K, N) labels."""
    opens = np.ones(labels.shape[1] + 1, np.bool_)
    np.any(labels[:, 1:] != labels[:, :-1], axis=0, out=opens[1:-1])
    opens[::_BLOCK] = True
    bounds = np.flatnonzero(opens)
    regions, rows = np.empty((len(bounds) - 1, len(labels)), np.int64), []
    first = _IGNORED + 1
    for annotation, column in zip(labels, regions.T, strict=True):
        label_of, region = np.unique(annotation[bounds[:-1]], return_inverse=True)
        column[:] = np.where(
            np.isin(label_of, np.array(ignored, label_of.dtype))[region], _IGNORED, first + region
        )
        rows.append(slice(first, first := first + len(label_of)))
    return _Runs(bounds, regions, rows)


def _scratch(p: np.ndarray) -> np.ndarray:
    """A block for each class, and two more rows. A vector may hang over a row's end."""
    return np.zeros((len(p) + 2, _BLOCK + _LANES), p.dtype)


@kernel
def _softmax(logits: Any, p: Any, starts: Any, scratch: Any) -> None:
    """Write p in the blocks that have the given starts. It may be `logits` itself."""
    scale = scratch[-1]
    for start in starts:
        size = min(_BLOCK, p.shape[1] - start)
        for c in range(len(p)):
            own, block = logits[c][start:], scratch[c]
            for i in range(size):
                block[i] = own[i]
        for i in range(0, size, _LANES):
            top, norm = load(scratch[0], i, _LANES), splat(p, 0, _LANES)
            for c in range(1, len(p)):
                top = maximum(top, load(scratch[c], i, _LANES))
            for c in range(len(p)):
                power = exp(load(scratch[c], i, _LANES) - top)
                store(scratch[c], i, power)
                norm += power
            store(scale, i, splat(p, 1, _LANES) / norm)
        for c in range(len(p)):
            own, block = p[c][start:], scratch[c]
            for i in range(size):
                own[i] = block[i] * scale[i]


@kernel
def _pool(p: Any, bounds: Any, regions: Any, pooled: Any, areas: Any) -> float:
    """Add up each region's p and area. Returns the sum of |p|^2 times the voters, NaN if any p is."""
    squares = 0.0
    for r in range(len(regions)):
        start, stop = bounds[r], bounds[r + 1]
        whole = stop - (stop - start) % _LANES
        wide_square, square = splat(p, 0, _LANES), 0.0
        for c in range(len(p)):
            row, wide, mass = p[c], splat(p, 0, _LANES), 0.0
            for i in range(start, whole, _LANES):
                wide += load(row, i, _LANES)
                wide_square += load(row, i, _LANES) * load(row, i, _LANES)
            for i in range(np.uint64(whole), np.uint64(stop)):
                mass += row[i]
                square += row[i] * row[i]
            if whole > start:
                mass += total(wide)
            for region in regions[r]:
                pooled[region, c] += mass
        for region in regions[r]:
            areas[region] += stop - start
        squares += _voters(regions[r]) * (square + total(wide_square))
    return squares


@kernel
def _to_gradient(
    p: Any, bounds: Any, regions: Any, pulls: Any, blocks: Any, scratch: Any, from_logits: bool
) -> None:
    """Overwrite p with the overlap's gradient, in the blocks that open with the given runs."""
    voters, dot = scratch[-2], scratch[-1]
    for r in blocks:
        start = bounds[r]
        size = min(_BLOCK, p.shape[1] - start)
        while bounds[r] < start + size:
            left, right = bounds[r] - start, bounds[r + 1] - start
            _fill(voters, left, right, _voters(regions[r]))
            for c in range(len(p)):
                pull = pulls[_IGNORED, c]  # zero
                for region in regions[r]:
                    pull += pulls[region, c]
                _fill(scratch[c], left, right, pull)
            r += 1

        _fill(dot, 0, size, 0)
        for c in range(len(p)):
            own, grad_p = p[c][start:], scratch[c]
            for i in range(size):
                grad_p[i] -= voters[i] * own[i]
                dot[i] += grad_p[i] * own[i]
        for c in range(len(p)):
            own, grad_p = p[c][start:], scratch[c]
            for i in range(size):
                own[i] = own[i] * (grad_p[i] - dot[i]) if from_logits else grad_p[i]


@helper
def _voters(regions: Any) -> int:
    count = 0
    for region in regions:
        count += region != _IGNORED
    return count


@helper
def _fill(row: Any, start: int, stop: int, value: Any) -> None:
    """row[start:stop] = value, and up to a vector more, which the next run overwrites."""
    for i in range(start, stop, _LANES):
        store(row, i, splat(row, value, _LANES))
