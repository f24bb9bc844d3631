"""The state survives what training loops do to it: casts, modes, workers and the compiler."""

import logging
import multiprocessing
import subprocess
import sys
import weakref
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader
from torchmetrics import MetricCollection

from epr_torch import (
    ExtendedProbabilisticRand,
    SoftEPRLoss,
    functional,
)
from tests.scenes import blobs, scores
from tests.state.feeding import FUNCTIONS, PREDS, TARGET, epr, expected, fed

pytestmark = pytest.mark.filterwarnings("error:The ``compute`` method")


@pytest.mark.parametrize("cache", [False, True])
def test_casts_of_the_parent_leave_the_score(cls, cache):
    parent = nn.ModuleDict({"layer": nn.Linear(1, 1), "metric": fed(cls(compute_with_cache=cache))})
    casts = [parent.half, parent.bfloat16, parent.double, lambda: parent.to(torch.bfloat16)]
    for cast in [*casts, lambda: parent.type(torch.half), lambda: parent["metric"].set_dtype(torch.half)]:
        cast()
        torch.testing.assert_close(parent["metric"].compute(), expected(cls), rtol=0, atol=0)


def test_3000_updates_in_half_precision():
    half, bfloat = ExtendedProbabilisticRand(), ExtendedProbabilisticRand()
    nn.Sequential(half).half()
    nn.Sequential(bfloat).to(torch.bfloat16)
    for metric in (half, bfloat):
        for _ in range(3000):
            fed(metric, 0)
        assert (metric.compute(), metric.images) == (epr(PREDS[0], TARGET[0]), 3000)


def test_inside_inference_mode_and_then_outside(cls):
    with torch.inference_mode():
        metric = cls()
        metric.reset()
        fed(metric, slice(2))(PREDS[2:3], TARGET[2:3])
    fed(metric, slice(3, 5))(PREDS[5:], TARGET[5:])
    assert metric.compute() == expected(cls)


@pytest.mark.parametrize("method", ["forward", "update"])
def test_no_graph_and_no_input_is_kept(cls, method):
    metric, leaf, target = cls(), scores(7, 3, 14, 18).requires_grad_(), TARGET.clone()
    logits = leaf * 2
    value = FUNCTIONS[cls](logits.argmax(1), target)
    alive = [weakref.ref(thing) for thing in (leaf, logits, logits.untyped_storage(), target.untyped_storage())]
    result = getattr(metric, method)(logits, target)
    del leaf, logits, target
    assert [ref() for ref in alive] == [None] * 4
    assert result is None or not result.requires_grad
    assert metric.compute() == value


class ScoredInWorker:
    def __init__(self, metrics, preds, target):
        self.metrics, self.preds, self.target = metrics, preds, target

    def __len__(self):
        return 1

    def __getitem__(self, index):
        # Two threads for the kernels alone: PyTorch's own do not survive a fork.
        with mock.patch("torch.get_num_threads", return_value=2):
            values = [metric(self.preds, self.target).item() for metric in self.metrics]
        return values, [metric.images.item() for metric in self.metrics]


@pytest.mark.parametrize("start", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods())))
def test_in_a_data_loader_worker_after_the_parent_used_threads(start):
    preds, target = blobs(600, 700, seed=1), blobs(600, 700, seed=2)
    metrics, threads = [cls() for cls in FUNCTIONS], torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        values = [metric(preds, target).item() for metric in metrics]
        dataset = ScoredInWorker(metrics, preds, target)
        loader = DataLoader(dataset, batch_size=None, num_workers=1, multiprocessing_context=start, timeout=120)
        assert list(loader) == [[values, [2] * len(metrics)]]
    finally:
        torch.set_num_threads(threads)


def test_a_compiled_step_stops_recompiling(caplog, monkeypatch):
    from torch._dynamo.eval_frame import _debug_get_cache_entry_list
    from torch._dynamo.utils import counters

    monkeypatch.setattr(logging.getLogger("torch._dynamo.convert_frame"), "handlers", [caplog.handler])
    metrics = [cls() for cls in FUNCTIONS]
    # Older compilers recompile torchmetrics' own comparison for each pair of classes, and stop at eight.
    collection = MetricCollection([cls() for cls in list(FUNCTIONS)[:4]])
    weight, loss = torch.ones((), requires_grad=True), SoftEPRLoss()

    def functions(logits, target):
        return (
            functional.extended_probabilistic_rand(logits, target),
            functional.probabilistic_rand(logits, target),
            functional.variation_of_information(logits, target),
            functional.segmentation_covering(logits, target),
            functional.adjusted_rand(logits, target),
            functional.adapted_rand_error(logits, target),
        )

    def step(inputs, target):
        logits = inputs * weight
        metrics[0].update(logits, target)
        metrics[1].update(preds=logits, target=target)
        collection.update(logits, target)
        batch = (
            metrics[2](logits, target),
            metrics[3](logits, target),
            metrics[4](logits, target),
            metrics[5](logits, target),
        )
        return loss(logits, target), batch, metrics[0].compute(), functions(logits, target)

    compiled, frames, preds, targets = torch.compile(step, backend="eager"), [], [], []
    counters.clear()
    try:
        for i in range(14):
            shape = (2 + i % 3, 12 + i, 40 - 2 * i + i % 2)
            inputs, target = scores(shape[0], 5, *shape[1:], seed=i), blobs(*shape, seed=i, labels=2 + i)
            preds += inputs.argmax(1)
            targets += target
            value, batch, so_far, each = compiled(inputs, target)
            frames.append(counters["frames"]["total"])
            assert (value, each) == (loss(inputs, target), functions(inputs, target))
            assert (batch, so_far) == (each[2:], epr(preds, targets))
        # Dynamo compiles once for the first shapes and once for any, and gives up on a frame at the eighth time.
        assert frames[0] > 0
        assert frames[3] == frames[-1]
        assert "_limit" not in caplog.text
        # Every function and method shares this wrapper, so more kinds of call must not bring it nearer the limit.
        assert len(_debug_get_cache_entry_list(epr.__code__)) <= 1
    finally:
        torch.compiler.reset()
    totals = functions(preds, targets)
    assert tuple(metric.compute() for metric in metrics) == totals
    assert tuple(collection.compute().values()) == totals[:4]


def test_plain_use_imports_no_compiler():
    code = """
import sys, torch, torchmetrics
def heavy(*more):
    packages = "torch._dynamo", "triton", "lightning", "pytorch_lightning", *more
    return [name for name in sys.modules if any(f"{name}.".startswith(f"{package}.") for package in packages)]
# Beside torchvision, torchmetrics imports the compiler. Forget that, so that an import of ours still shows.
for name in heavy("numba"):
    del sys.modules[name]
vars(torch).pop("_dynamo", None)
import epr_torch.functional, epr_torch.loss, epr_torch.metrics
assert not heavy("numba"), heavy("numba")
metric, labels = epr_torch.ExtendedProbabilisticRand(), torch.eye(4).long()
metric.update(labels, labels)
assert metric(labels, labels) == metric.compute() == epr_torch.functional.probabilistic_rand(labels, labels) == 1
assert not heavy(), heavy()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_a_metric_built_on_the_meta_device_starts_clean():
    with torch.device("meta"):
        model = torch.nn.ModuleDict({"epr": ExtendedProbabilisticRand()})
    metric = model.to_empty(device="cpu")["epr"]
    fresh = ExtendedProbabilisticRand().metric_state
    torch.testing.assert_close(metric.metric_state, fresh)
    metric.reset()
    torch.testing.assert_close(metric.metric_state, fresh)
