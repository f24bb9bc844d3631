"""What is particular to the portable and the Numba back end, and the choice between them."""

import json
import os
import shutil
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import epr_torch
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


@pytest.fixture
def restore_threads():
    before = torch.get_num_threads()
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize(("images", "ignore"), [(1, None), (3, 0)])
def test_numba_matches_the_portable_back_end_on_any_number_of_threads(restore_threads, images, ignore):
    inputs = blobs(images, 203, 331), blobs(images, 2, 203, 331, seed=1, noise=0), scores(images, 3, 203, 331)
    options = {"ignore_index": ignore, "beta": 0.13}
    portable = everything(*inputs, backend="torch", **options)
    results = []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        results.append(everything(*inputs, backend="numba", **options))
        assert all(map(torch.equal, results[-1], results[0]))
    assert all(map(torch.equal, results[0][:-2], portable[:-2]))
    torch.testing.assert_close(results[0][-2:], portable[-2:], rtol=1e-5, atol=1e-10)


def test_numba_serves_several_threads_at_once():
    batches = [(blobs(2, 200, 300, seed=seed), blobs(2, 200, 300, seed=seed + 9)) for seed in range(8)]
    expected = [F.extended_probabilistic_rand(*batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda batch: F.extended_probabilistic_rand(*batch), batches)) == expected


def test_numba_needs_no_more_memory_for_large_ids_or_more_pairs():
    def peak(scale, **options):
        inputs = blobs(512, 512) * scale, blobs(512, 512, seed=1) * scale
        F.extended_probabilistic_rand(*inputs, **options)
        tracemalloc.start()  # the kernels allocate nothing, and this sees what NumPy does
        try:
            F.extended_probabilistic_rand(*inputs, **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2**40) == pytest.approx(peak(1), rel=0.05)
    assert peak(1, beta=0.02) < 1.5 * peak(1, beta=0.2)  # about 80 times the pairs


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


SCRIPT = """
import json, sys, torch, epr_torch.functional, epr_torch.loss, epr_torch.metrics
heavy = [name for name in ("numba", "triton", "lightning", "pytorch_lightning") if name in sys.modules]
preds, target, logits = torch.load(sys.argv[1])
options = {"backend": "numba", "ignore_index": 0}
values = [epr_torch.functional.extended_probabilistic_rand(preds, target, **options)]
if logits is not None:
    values += [epr_torch.functional.epr_terms(preds, target, **options).rpp[0]]
    values += [epr_torch.SoftEPRLoss(**options)(logits, target)]
from epr_torch._backends.numba import counts
stats = counts.table.stats
print(json.dumps([epr_torch.__file__, heavy, list(map(float, values)), stats.cache_path, len(stats.cache_hits)]))
"""


def test_a_read_only_install_a_generic_cpu_and_the_disk_cache(tmp_path):
    # Files in place of the cache folders stop even root from writing there.
    package = tmp_path / "site/epr_torch"
    shutil.copytree(Path(epr_torch.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "_backends/numba/__pycache__").touch()
    (tmp_path / "blocked").touch()
    preds, target, logits = blobs(1, 6, 150), blobs(1, 2, 6, 150, seed=1), scores(1, 3, 6, 150)
    terms = reference.terms(preds[0], target[0], (0,))
    expected = [terms["epr"], terms["rpp"], reference.soft_loss(logits[0].softmax(0), target[0], (0,)).item()]

    def run(home, logits=None):
        torch.save((preds, target, logits), tmp_path / "inputs.pt")
        environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CPU_NAME": "generic"}
        command = [sys.executable, "-c", SCRIPT, tmp_path / "inputs.pt"]
        file, heavy, values, *cache = json.loads(
            subprocess.check_output(command, cwd=package.parent, env=environment)
        )
        assert Path(file).parent == package
        assert heavy == []
        assert values == pytest.approx(expected[: len(values)], abs=1e-6)
        return cache

    assert run(tmp_path / "blocked", logits) == [None, 0]
    folder, hits = run(tmp_path / "home")
    assert (Path(folder).is_relative_to(tmp_path / "home"), hits) == (True, 0)
    assert run(tmp_path / "home") == [folder, 1]
