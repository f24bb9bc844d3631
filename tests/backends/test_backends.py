"""What is particular to the portable back end, and the choice of one."""

import sys
from dataclasses import dataclass, field, fields

import pytest
import torch

from epr_torch import functional as F
from epr_torch._backends import choice, portable
from epr_torch._backends.contract import SETTLED, Backward, ClassScores, Counts, Request
from epr_torch._backends.portable import tiles
from epr_torch._options import Options
from tests import reference
from tests.backends.jobs import request
from tests.scenes import blobs, random_case, scores


def everything(preds, target, logits, **options):
    logits = logits.clone().requires_grad_()
    loss = F.soft_epr_loss(logits, target, reduction="none", **options)
    score = F.extended_probabilistic_rand(preds, target, reduction="none", **options)
    return score, *F.epr_terms(preds, target, **options), loss.detach(), *torch.autograd.grad(loss.sum(), logits)


@pytest.mark.parametrize("seed", range(6))
def test_portable_tiles_of_any_size_cover_each_pair_once(monkeypatch, seed):
    pred, target, ignore, options = random_case(seed)
    inputs = pred[None], target[None], scores(1, 2, *pred.shape)
    options |= {"ignore_index": ignore, "backend": "torch", "input_format": "annotators"}
    expected = everything(*inputs, **options)
    monkeypatch.setattr(tiles, "_CPU_TILE", 150 * (1 + seed))
    torch.testing.assert_close(everything(*inputs, **options), expected, equal_nan=True)


def test_auto_falls_back_with_one_warning_and_a_named_back_end_raises(monkeypatch):
    monkeypatch.setitem(sys.modules, "epr_torch._backends.numba", None)
    monkeypatch.setattr(choice, "_chosen", {})
    monkeypatch.setattr(choice, "_warned", set())
    pred, target = blobs(8, 9), blobs(1, 8, 9, seed=1)
    with pytest.warns(RuntimeWarning, match="numba") as warnings:
        values = [F.extended_probabilistic_rand(pred, target).item() for _ in range(2)]
    assert len(warnings) == 1
    assert values == pytest.approx([reference.terms(pred, target)["epr"]] * 2)
    for pairs in ("awps", "all"):
        with pytest.raises(RuntimeError, match='backend="numba" cannot run'):
            F.extended_probabilistic_rand(pred, target, backend="numba", pairs=pairs)


@dataclass(frozen=True)
class LaterOptions(Options):
    class_weight: tuple[float, ...] | None = None
    gamma: float = 0.0


@dataclass
class LaterRequest(Request):
    pixel_weight: torch.Tensor | None = None
    notes: list = field(default_factory=list)


@dataclass
class WeightedRequest(Request):
    pixel_weight: torch.Tensor | None = None


@pytest.mark.parametrize(
    ("kind", "extra", "options", "is_fast"),
    [
        (Request, {}, {}, True),
        (WeightedRequest, {}, {"gamma": -0.0}, True),
        (Request, {}, {"class_weight": (1.0, 2.0)}, False),
        (Request, {}, {"gamma": 2.0}, False),
        (WeightedRequest, {"pixel_weight": torch.ones(3)}, {}, False),
        (LaterRequest, {}, {}, False),  # without a plain default, nothing says that the field is unused
    ],
)
def test_a_field_that_a_fast_path_does_not_know_goes_to_the_portable_back_end(
    backend, device, kind, extra, options, is_fast
):
    def soft_loss(request):
        return request

    sides = scores(1, 2, 1, 4, 5).to(device), blobs(1, 1, 1, 4, 5).to(device)
    given = kind(*sides, LaterOptions(beta=0.055, backend=backend, **options), **extra)
    assert (choice.run(soft_loss, given) is given) == (backend == "torch" or not is_fast)


def test_a_fast_path_names_only_fields_and_jobs_that_exist(backend, device):
    module = choice.resolve(backend, device)
    names = {field.name for kind in (Options, Request, ClassScores, Counts, Backward) for field in fields(kind)}
    assert names >= getattr(module, "FIELDS", set()) | SETTLED
    own = {name for name, value in vars(module).items() if getattr(value, "__module__", "") == module.__name__}
    assert {name for name in own if not name.startswith("_")} <= {*vars(portable), "supports"}


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.uint16, torch.uint32, torch.int64], ids=str)
def test_a_contingency_table_keeps_its_labels(backend, device, dtype):
    low, high = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    preds, target = (
        torch.tensor(row, dtype=dtype, device=device) for row in ([high, 5, 5, 9], [low, low, high, 7])
    )
    given = request(preds.view(1, 1, 1, 4), target.view(1, 1, 1, 1, 4), ignore_index=7, backend=backend)
    [[table]] = choice.run(portable.contingency_tables, given)
    cells = zip(table.predicted[table.rows], table.annotated[table.columns], table.counts, strict=True)
    assert set(cells) == {(high, low, 1), (5, low, 1), (5, high, 1)}
