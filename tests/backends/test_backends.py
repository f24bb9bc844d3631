"""What is particular to the portable back end, and the choice of one."""

import sys

import pytest
import torch

from epr_torch import functional as F
from epr_torch._backends import choice
from epr_torch._backends.portable import tiles
from tests import reference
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
