"""Each measure: what a back end counts for it, and which maths then applies."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from epr_torch._backends import portable
from epr_torch._backends.choice import run
from epr_torch._backends.contract import Counts, Request
from epr_torch._backends.ratios import Formula
from epr_torch._inputs.batch import Batch, read_batch
from epr_torch._inputs.tensors import Maps
from epr_torch._measures import fixed_point, rand, regions
from epr_torch._measures.counting import count_rows, request_for, to_device
from epr_torch._options import Options, Reduction, parse_options


class Measure(NamedTuple):
    """One score, or a score and its terms."""

    names: tuple[str, ...]
    rows: Callable[[Request], Tensor]
    """Gives each image's row of `fixed_point`."""
    finish: Callable[[Tensor], Tensor] = lambda mean: mean
    """Applied to a mean, so that measures which differ only in this can share their sums."""

    def __call__(self, preds: Maps, target: Maps, options: Options, reduction: Reduction) -> Tensor:
        """The scores of a user's input in float32. With terms, they lie along the last axis."""
        rows = count_rows(self.rows, len(self.names) + 1, read_batch(preds, target, options), options)
        return self.finish(fixed_point.reduce(rows, reduction)).squeeze(-1)


def pair_confusion(request: Request) -> Tensor:
    """Each image's n00, n01, n10 and n11."""
    if request.options.pairs == "all":
        return to_device(_all_pairs(request), request.device)
    return run(portable.count_table, request)


def pairs_and_terms(request: Request) -> Tensor:
    """Each image's number of pairs with a vote, and then its row of `EPR_TERMS`."""
    counts = run(portable.count_terms, request)
    return torch.cat([counts[:, -1:], divide(counts, rand.epr_and_terms, request)], dim=1)


def extended_rand(batch: Batch) -> float:
    """The all-pairs EPR of a batch of at most one image, in double precision."""
    if not len(batch.preds):
        return math.nan
    return rand.evaluate(rand.epr, _all_pairs(request_for(batch, parse_options(pairs="all")))[0])


def divide(counts: Tensor, formula: Formula, request: Request) -> Tensor:
    """Rows of `fixed_point` from counts in a window, on their device."""
    return run(portable.divide, Counts(counts, formula, request.options))


def _epr(request: Request) -> Tensor:
    if request.options.pairs == "all":
        formula = rand.balanced_epr if request.options.balanced else rand.epr
        return _rows(([rand.evaluate(formula, table)] for table in _all_pairs(request)), request)
    if request.options.balanced:
        return divide(run(portable.count_table, request), rand.balanced_epr, request)
    return divide(run(portable.count_agreement, request), rand.agreement, request)


def _epr_terms(request: Request) -> Tensor:
    return divide(run(portable.count_terms, request), rand.epr_and_terms, request)


def _adjusted_rand(request: Request) -> Tensor:
    return _rows(([rand.adjusted_rand(*table)] for table in _all_pairs(request)), request)


def _adapted_rand_error(request: Request) -> Tensor:
    return _rows(([rand.adapted_rand_error(*table)] for table in _all_pairs(request)), request)


def _voi(request: Request) -> Tensor:
    return _rows((regions.variation(tables)[:1] for tables in run(portable.contingency_tables, request)), request)


def _voi_terms(request: Request) -> Tensor:
    return _rows(map(regions.variation, run(portable.contingency_tables, request)), request)


def _covering(request: Request) -> Tensor:
    return _rows(([regions.covering(tables)] for tables in run(portable.contingency_tables, request)), request)


def _all_pairs(request: Request) -> list[tuple[int, int, int, int]]:
    return [rand.confusion(annotators) for annotators in run(portable.pair_counts, request)]


def _rows(scores: Iterable[Sequence[float]], request: Request) -> Tensor:
    return to_device(fixed_point.from_floats(scores), request.device)


EPR = Measure(("epr",), _epr)
PR = Measure(("pr",), _epr, rand.to_pr)
EPR_TERMS = Measure(("epr", "rpp", "rmm", "rpm"), _epr_terms)
ADJUSTED_RAND = Measure(("adjusted_rand",), _adjusted_rand)
ADAPTED_RAND_ERROR = Measure(("adapted_rand_error",), _adapted_rand_error)
VOI = Measure(("voi",), _voi)
VOI_TERMS = Measure(("voi", "split", "merge"), _voi_terms)
COVERING = Measure(("covering",), _covering)
