"""Each measure: what a back end counts for it, and which maths then applies."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._backends.contract import Backend, Contingency
from epr_torch._inputs.batch import Batch, read_batch
from epr_torch._inputs.labels import Images
from epr_torch._inputs.tensors import Maps
from epr_torch._measures import fixed_point, rand, regions
from epr_torch._measures.counting import Count, count_rows
from epr_torch._options import Options, Reduction, parse_options

_HOST = torch.device("cpu")


class Measure(NamedTuple):
    """One score, or a score and its terms."""

    names: tuple[str, ...]
    score: Count[Tensor]
    """Gives each image's row of `fixed_point`."""
    finish: Callable[[Tensor], Tensor] = lambda mean: mean
    """Applied to a mean, so that measures which differ only in this can share their sums."""

    def rows(self, batch: Batch, options: Options) -> Tensor:
        """Each image's scores in fixed point."""
        return count_rows(self.score, len(self.names) + 1, batch, options)

    def __call__(self, preds: Maps, target: Maps, options: Options, reduction: Reduction) -> Tensor:
        """The scores of a user's input in float32. With terms, they lie along the last axis."""
        rows = self.rows(read_batch(preds, target, options), options)
        return self.finish(fixed_point.reduce(rows, reduction)).squeeze(-1)


def pair_confusion(backend: Backend, labels: Images, options: Options) -> Tensor:
    """Each image's n00, n01, n10 and n11."""
    if options.pairs == "awps":
        return backend.count_table(labels, Rule.of(options))
    return _beside(labels, torch.tensor(_all_pairs(backend, labels), dtype=torch.int64, device=_HOST))


def pairs_and_terms(backend: Backend, labels: Images, options: Options) -> Tensor:
    """Each image's number of pairs with a vote, and then its row of `EPR_TERMS`."""
    counts = backend.count_terms(labels, Rule.of(options))
    return torch.cat([counts[:, -1:], backend.divide(counts, rand.epr_and_terms)], dim=1)


def extended_rand(batch: Batch) -> float:
    """The all-pairs EPR of a batch of at most one image, in double precision."""
    options = parse_options(pairs="all")
    tables = count_rows(pair_confusion, 4, batch, options).tolist()
    return rand.evaluate(rand.epr, tables[0]) if tables else math.nan


def _all_pairs(backend: Backend, labels: Images) -> list[tuple[int, int, int, int]]:
    return [rand.confusion(annotators) for annotators in backend.pair_counts(labels)]


def _beside(labels: Images, rows: Tensor) -> Tensor:
    """Move rows to the labels' device. CUDA takes its copy of them at once, so it need not be waited for."""
    device = labels[0].device
    return rows.to(device, non_blocking=device.type == "cuda")


def _epr(backend: Backend, labels: Images, options: Options) -> Tensor:
    formula = rand.balanced_epr if options.balanced else rand.epr
    if options.pairs == "awps":
        count = backend.count_table if options.balanced else backend.count_agreement
        return backend.divide(count(labels, Rule.of(options)), formula)
    return _on_all_pairs(lambda *table: rand.evaluate(formula, table))(backend, labels, options)


def _epr_terms(backend: Backend, labels: Images, options: Options) -> Tensor:
    return backend.divide(backend.count_terms(labels, Rule.of(options)), rand.epr_and_terms)


def _on_all_pairs(score: Callable[..., float]) -> Count[Tensor]:
    return lambda backend, labels, _: _beside(
        labels, fixed_point.from_floats(([score(*table)] for table in _all_pairs(backend, labels)), _HOST)
    )


def _on_regions(score: Callable[[Sequence[Contingency]], Sequence[float]]) -> Count[Tensor]:
    return lambda backend, labels, _: _beside(
        labels, fixed_point.from_floats(map(score, backend.contingency(labels, ordered=True)), _HOST)
    )


EPR = Measure(("epr",), _epr)
PR = Measure(("pr",), _epr, rand.to_pr)
EPR_TERMS = Measure(("epr", "rpp", "rmm", "rpm"), _epr_terms)
ADJUSTED_RAND = Measure(("adjusted_rand",), _on_all_pairs(rand.adjusted_rand))
ADAPTED_RAND_ERROR = Measure(("adapted_rand_error",), _on_all_pairs(rand.adapted_rand_error))
VOI = Measure(("voi",), _on_regions(lambda tables: regions.variation(tables)[:1]))
VOI_TERMS = Measure(("voi", "split", "merge"), _on_regions(regions.variation))
COVERING = Measure(("covering",), _on_regions(lambda tables: [regions.covering(tables)]))
