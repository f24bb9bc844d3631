"""The state is copied, saved and loaded whole, and is refused where it does not fit."""

import copy
import json
import pickle

import pytest
import torch
from torch import nn

from epr_torch import (
    ExtendedProbabilisticRand,
    ProbabilisticRand,
    SegmentationCovering,
    VariationOfInformation,
)
from tests import reference
from tests.state.feeding import PREDS, TARGET, epr, expected, fed, saved

pytestmark = pytest.mark.filterwarnings("error:The ``compute`` method")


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
        (ExtendedProbabilisticRand(balanced=True), "balanced=True there"),
        (ExtendedProbabilisticRand(threshold=1), "threshold=1 there"),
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
