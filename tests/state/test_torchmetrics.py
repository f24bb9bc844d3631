"""The Metric classes keep torchmetrics' contract."""

import pytest
import torch
from torchmetrics import MetricCollection
from torchmetrics.wrappers import BootStrapper, MetricTracker

from epr_torch import (
    ExtendedProbabilisticRand,
    ProbabilisticRand,
    SegmentationCovering,
    VariationOfInformation,
    functional,
)
from tests.state.feeding import FUNCTIONS, PREDS, TARGET, epr, expected, fed, saved

pytestmark = pytest.mark.filterwarnings("error:The ``compute`` method")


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


def test_so_are_those_of_the_variation_of_information():
    result = fed(fed(VariationOfInformation(return_terms=True), slice(2)), slice(2, None)).compute()
    each = functional.voi_terms(PREDS, TARGET)._asdict()
    assert result["voi"] == expected(VariationOfInformation)
    torch.testing.assert_close(result, {name: values.mean() for name, values in each.items()})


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
    [
        {"alpha": 0.9},
        {"beta": 0.3},
        {"regions": "connected"},
        {"granularity": (4, 4)},
        {"pairs": "all"},
        {"balanced": True},
    ],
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
    assert sorted(len(group) for group in collection.compute_groups.values()) == [1] * 8 + [2, 2]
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
