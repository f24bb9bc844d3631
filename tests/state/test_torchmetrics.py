"""The Metric classes keep torchmetrics' contract, and their state survives what training loops do to it."""

import copy
import io
import json
import logging
import multiprocessing
import pickle
import re
import runpy
import subprocess
import sys
import warnings
import weakref
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader
from torchmetrics import MetricCollection
from torchmetrics.wrappers import BootStrapper, MetricTracker

from epr_torch import (
    ExtendedProbabilisticRand,
    ProbabilisticRand,
    SegmentationCovering,
    SoftEPRLoss,
    VariationOfInformation,
    functional,
)
from tests import reference
from tests.scenes import blobs, scores

EXAMPLES = Path(__file__).parents[2] / "examples"
FUNCTIONS = {
    ExtendedProbabilisticRand: functional.extended_probabilistic_rand,
    ProbabilisticRand: functional.probabilistic_rand,
    VariationOfInformation: functional.variation_of_information,
    SegmentationCovering: functional.segmentation_covering,
}
PREDS, TARGET = blobs(7, 14, 18, seed=1), blobs(7, 14, 18, seed=2)
epr = functional.extended_probabilistic_rand

pytestmark = pytest.mark.filterwarnings("error:The ``compute`` method")


@pytest.fixture(params=FUNCTIONS, ids=lambda cls: cls.__name__)
def cls(request):
    return request.param


def expected(cls, images=slice(None), **options):
    return FUNCTIONS[cls](PREDS[images], TARGET[images], **options)


def fed(metric, images=slice(None)):
    metric.update(PREDS[images], TARGET[images])
    return metric


def saved(metric):
    metric.persistent(True)
    file = io.BytesIO()
    torch.save(metric.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize("options", [{}, {"dist_sync_on_step": True}, {"compute_with_cache": True}])
def test_forward_gives_the_batch_and_compute_gives_all(cls, options, any_device):
    metric = cls(**options).to(any_device)
    for batch in (slice(0, 3), slice(3, 4), slice(4, 7)):
        assert metric(PREDS[batch].to(any_device), TARGET[batch].to(any_device)).cpu() == expected(cls, batch)
        assert metric.compute().cpu() == expected(cls, slice(batch.stop))
    assert metric.update_count == 3
    metric.reset()
    with pytest.warns(UserWarning, match="before the ``update``"):
        assert metric.compute().isnan()
    assert fed(metric, slice(2)).compute().cpu() == expected(cls, slice(2))


def test_the_terms_are_means_over_images():
    metric = ExtendedProbabilisticRand(return_terms=True)
    metric(PREDS[:2], TARGET[:2])
    result = fed(metric, slice(2, None)).compute()
    each = functional.epr_terms(PREDS, TARGET)
    assert list(result) == ["epr", "rpp", "rmm", "rpm"]
    assert result["epr"] == epr(PREDS, TARGET)
    for name, value in result.items():
        assert value.item() == pytest.approx(getattr(each, name).mean().item(), abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"dist_sync_on_step": True}])
@pytest.mark.parametrize("method", ["forward", "update"])
def test_a_refused_batch_leaves_the_state(cls, method, options):
    metric = fed(cls(**options), slice(3))
    with pytest.raises(ValueError, match="NaN"):
        getattr(metric, method)(torch.full((7, 14, 18), torch.nan), TARGET)
    assert (metric.compute(), metric.update_count) == (expected(cls, slice(3)), 1)
    metric(PREDS[3:], TARGET[3:])
    assert metric.compute() == expected(cls)


@pytest.mark.parametrize(
    "options",
    [{"alpha": 0.9}, {"beta": 0.3}, {"regions": "connected"}, {"granularity": (4, 4)}, {"pairs": "all"}],
    ids=str,
)
def test_other_options_that_tie_at_first_keep_their_own_values(options):
    collection = MetricCollection({"a": ExtendedProbabilisticRand(), "b": ExtendedProbabilisticRand(**options)})
    collection.update(TARGET, TARGET)
    assert collection.compute() == {"a": 1, "b": 1}
    result = fed(collection).compute()
    preds, target = torch.cat([TARGET, PREDS]), torch.cat([TARGET, TARGET])
    assert result == {"a": epr(preds, target), "b": epr(preds, target, **options)}
    assert result["a"] != result["b"]


def test_a_collection_shares_work_between_epr_and_pr_alone():
    metrics = {cls.__name__: cls() for cls in FUNCTIONS}
    metrics |= {f"{cls.__name__}/ignoring": cls(ignore_index=0) for cls in FUNCTIONS}
    collection = MetricCollection(metrics)
    collection.update(TARGET, TARGET)  # EPR and covering tie at 1
    assert sorted(len(group) for group in collection.compute_groups.values()) == [1, 1, 1, 1, 2, 2]
    for _ in range(2):
        collection.reset()
        fed(collection, slice(2))
        assert collection["ProbabilisticRand"].compute() == expected(ProbabilisticRand, slice(2))
        batch = collection(PREDS[2:5], TARGET[2:5])
        result = fed(collection, slice(5, None)).compute()
        for cls in FUNCTIONS:
            assert batch[cls.__name__] == expected(cls, slice(2, 5))
            assert result[cls.__name__] == expected(cls)
            assert result[f"{cls.__name__}/ignoring"] == expected(cls, ignore_index=0)


def test_a_collection_with_terms_resumes():
    def build():
        metrics = [ExtendedProbabilisticRand(return_terms=True), ProbabilisticRand(), VariationOfInformation()]
        return MetricCollection(metrics, prefix="val/")

    resumed = build()
    resumed.load_state_dict(saved(fed(build(), slice(3))))
    result = fed(resumed, slice(3, None)).compute()
    assert result == fed(build()).compute()
    assert result["val/epr"] == epr(PREDS, TARGET)


def test_a_tracker_finds_the_best_epoch(cls):
    tracker = MetricTracker(cls(), maximize=cls.higher_is_better)
    for preds in (PREDS, TARGET, PREDS.flip(0)):
        tracker.increment()
        tracker.update(preds, TARGET)
    assert tracker.compute_all()[0] == expected(cls)
    assert tracker.best_metric(return_step=True) == (1 if cls.higher_is_better else 0, 1)


def test_a_bootstrap_resamples_images(cls):
    bootstrap = BootStrapper(cls(), num_bootstraps=24, raw=True, sampling_strategy="multinomial")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        fed(bootstrap, slice(2))
    possible = {expected(cls, images).item() for images in ([0, 0], [0, 1], [1, 1])}
    assert set(bootstrap.compute()["raw"].tolist()) == possible


def test_arithmetic():
    combined = 2 * ProbabilisticRand() - 1 + VariationOfInformation() / SegmentationCovering()
    value = epr(PREDS, TARGET) + expected(VariationOfInformation) / expected(SegmentationCovering)
    torch.testing.assert_close(combined(PREDS, TARGET), value)
    torch.testing.assert_close(combined.compute(), value)
    assert fed(ExtendedProbabilisticRand(return_terms=True)["epr"]).compute() == epr(PREDS, TARGET)


@pytest.mark.parametrize("form", [lambda metric: metric, lambda metric: metric.metric_state, saved])
def test_merge_state(cls, form):
    first, second, merged = fed(cls(), slice(3)), fed(cls(), slice(3, None)), cls(compute_with_cache=True)
    merged.merge_state(form(first))
    assert merged.compute() == expected(cls, slice(3))
    merged.merge_state(form(cls()))
    merged.merge_state(form(second))
    assert merged.compute() == expected(cls)
    assert first.compute() == expected(cls, slice(3))


def test_plot(cls):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("agg")
    figure, axes = fed(cls()).plot()
    assert axes.lines[0].get_ydata() == [expected(cls).item()]
    assert axes.get_ylabel() == cls.__name__
    plt.close(figure)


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


def _through_state_dict(metric):
    other = type(metric)(ignore_index=0)
    other.load_state_dict(saved(metric))
    return other


@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m)), _through_state_dict],
    ids=["deepcopy", "clone", "pickle", "state_dict"],
)
def test_a_copy_goes_on_alone(cls, duplicate):
    metric = fed(cls(ignore_index=0), slice(3))
    other = duplicate(metric)
    assert other.compute() == expected(cls, slice(3), ignore_index=0)
    with pytest.raises(ValueError, match="same number of images"):
        other(PREDS[:2], TARGET)
    assert fed(other, slice(3, None)).compute() == expected(cls, ignore_index=0)
    assert metric.compute() == expected(cls, slice(3), ignore_index=0)


def test_the_state_is_saved_only_on_request(cls):
    model = nn.ModuleDict({"metric": fed(cls())})
    assert not model.state_dict()
    model["metric"].persistent(True)
    model.load_state_dict({})  # a checkpoint from before the metric was added
    assert model["metric"].compute() == expected(cls)
    assert set(model.state_dict()) == {"metric.total", "metric.images", "metric.settings", "metric._share"}


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (ExtendedProbabilisticRand(alpha=0.3), "alpha=0.3 there, 0.55 here"),
        (ExtendedProbabilisticRand(beta=0.1), "beta"),
        (ExtendedProbabilisticRand(regions="connected"), "regions"),
        (ExtendedProbabilisticRand(granularity=(3, 4)), "granularity"),
        (ExtendedProbabilisticRand(pairs="all"), "pairs"),
        (ExtendedProbabilisticRand(ignore_index=range(100, 300)), "ignore_index"),
        (ExtendedProbabilisticRand(input_format="annotators"), "input_format"),
        (ExtendedProbabilisticRand(return_terms=True), "return_terms"),
        (SegmentationCovering(), "measure='covering' there"),
    ],
)
def test_state_from_other_options_is_refused(other, difference):
    metric, other = fed(ExtendedProbabilisticRand()), fed(other.clone(), slice(2))
    with pytest.raises(RuntimeError, match=f"other options.*{difference}"):
        metric.load_state_dict(saved(other), strict=False)
    with pytest.raises(ValueError, match=f"other options.*{difference}"):
        metric.merge_state(other)
    assert metric.compute() == epr(PREDS, TARGET)


def test_options_that_leave_the_score_may_differ():
    metric = ProbabilisticRand(beta=0.055, ignore_index=[9, 8, 8], backend="torch", validate_args=False)
    metric.load_state_dict(saved(fed(ExtendedProbabilisticRand(ignore_index=(8, 9)))))
    assert metric.compute() == expected(ProbabilisticRand)


def _text(text):
    return torch.tensor(list(text.ljust(256).encode()), dtype=torch.uint8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"total": torch.tensor(1.0)}, "`total` must be int64"),
        ({"images": torch.tensor([1, 2])}, "`images` must be int64 of shape"),
        ({"settings": None}, "no `settings`"),
        ({"settings": torch.ones(256)}, "cannot be read"),
        ({"settings": _text('{"format": 2}')}, "format 2.*Upgrade"),
    ],
)
def test_damaged_state_is_refused(change, message):
    metric = fed(ExtendedProbabilisticRand())
    with pytest.raises(RuntimeError, match=message):
        metric.load_state_dict(saved(metric) | change)
    assert metric.compute() == epr(PREDS, TARGET)


_EPR_1 = (
    '{"alpha": 0.55, "beta": 0.055, "format": 1, "granularity": %s, "ignore_index": [255], "input_format": '
    '"index", "measure": "epr", "pairs": "awps", "regions": "label", "return_terms": %s}'
)
_OTHER_1 = '{"format": 1, "ignore_index": [255], "input_format": "index", "measure": "%s"}'


@pytest.mark.parametrize(
    ("cls", "options", "settings", "total", "value"),
    [
        (ExtendedProbabilisticRand, {}, _EPR_1 % ("null", "false"), -6442450944, -0.375),
        (ProbabilisticRand, {"granularity": (8, 9)}, _EPR_1 % ("[8.0, 9.0]", "false"), 8589934592, 0.75),
        (
            ExtendedProbabilisticRand,
            {"return_terms": True},
            _EPR_1 % ("null", "true"),
            [8589934592, 10737418240, 2147483648, -4294967296],
            {"epr": 0.5, "rpp": 0.625, "rmm": 0.125, "rpm": -0.25},
        ),
        (VariationOfInformation, {}, _OTHER_1 % "voi", 42949672960, 2.5),
        (SegmentationCovering, {}, _OTHER_1 % "covering", 4294967296, 0.25),
    ],
    ids=["epr", "pr", "terms", "voi", "covering"],
)
def test_format_1_is_read_and_written(cls, options, settings, total, value):
    """These literals are what users have on disk. Never edit them: add a format."""
    state = {
        "total": torch.tensor(total),
        "images": torch.tensor(4),
        "settings": _text(settings),
        "_share": torch.tensor([0, 1]),
    }
    metric = cls(ignore_index=255, **options)
    metric.load_state_dict(state)
    assert metric.compute() == value
    torch.testing.assert_close(dict(saved(metric)), state, rtol=0, atol=0)


def test_the_total_is_in_units_of_two_to_the_minus_32():
    state = saved(fed(VariationOfInformation(), 0))
    assert state["total"].item() / 2**32 == pytest.approx(
        reference.variation_of_information(PREDS[0], TARGET[:1]), abs=2**-32
    )
    assert json.loads(bytes(state["settings"].tolist()))["measure"] == "voi"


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
        assert list(loader) == [[values, [2] * 4]]
    finally:
        torch.set_num_threads(threads)


def test_a_compiled_step_stops_recompiling(caplog, monkeypatch):
    from torch._dynamo.eval_frame import _debug_get_cache_entry_list
    from torch._dynamo.utils import counters

    monkeypatch.setattr(logging.getLogger("torch._dynamo.convert_frame"), "handlers", [caplog.handler])
    metrics = [cls() for cls in FUNCTIONS]
    collection = MetricCollection([cls() for cls in FUNCTIONS])
    weight, loss = torch.ones((), requires_grad=True), SoftEPRLoss()

    def functions(logits, target):
        return (
            functional.extended_probabilistic_rand(logits, target),
            functional.probabilistic_rand(logits, target),
            functional.variation_of_information(logits, target),
            functional.segmentation_covering(logits, target),
        )

    def step(inputs, target):
        logits = inputs * weight
        metrics[0].update(logits, target)
        metrics[1].update(preds=logits, target=target)
        collection.update(logits, target)
        batch = metrics[2](logits, target), metrics[3](logits, target)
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
    assert tuple(metric.compute() for metric in metrics) == tuple(collection.compute().values()) == totals


def test_plain_use_imports_no_compiler():
    code = """
import sys, torch, epr_torch
heavy = lambda *more: [name for name in ("torch._dynamo", "triton", "lightning", *more) if name in sys.modules]
assert not heavy("numba"), heavy("numba")
metric, labels = epr_torch.ExtendedProbabilisticRand(), torch.eye(4).long()
metric.update(labels, labels)
assert metric(labels, labels) == metric.compute() == epr_torch.functional.probabilistic_rand(labels, labels) == 1
assert not heavy(), heavy()
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_the_validation_loop_example_learns(capsys):
    with torch.random.fork_rng(), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        runpy.run_path(str(EXAMPLES / "validation_loop.py"), run_name="__main__")
    rows = [tuple(map(float, row)) for row in re.findall(r"EPR (\S+), mIoU (\S+)", capsys.readouterr().out)]
    assert len(rows) == 4
    assert all(max(first, 0.6) < last <= 1 for first, last in zip(rows[0], rows[-1], strict=True))


def test_a_metric_built_on_the_meta_device_starts_clean():
    with torch.device("meta"):
        model = torch.nn.ModuleDict({"epr": ExtendedProbabilisticRand()})
    metric = model.to_empty(device="cpu")["epr"]
    fresh = ExtendedProbabilisticRand().metric_state
    torch.testing.assert_close(metric.metric_state, fresh)
    metric.reset()
    torch.testing.assert_close(metric.metric_state, fresh)
