"""The state of `ClasswiseEPR`, and its place in torchmetrics."""

import json
import pickle

import pytest
import torch
from matplotlib import pyplot
from torchmetrics import MetricCollection
from torchmetrics.wrappers import ClasswiseWrapper

from epr_torch import ClasswiseEPR, ExtendedProbabilisticRand
from epr_torch import functional as F
from tests.state.feeding import PREDS, TARGET, fed, saved

TABLES, EACH = F.class_confusion(PREDS, TARGET, 4).sum(0), F.classwise_epr(PREDS, TARGET, 4, average="none")


def test_the_format_of_the_state():
    state = saved(fed(ClasswiseEPR(4, average="none", return_terms=True)))
    assert list(state) == ["_share", "settings", "total", "images"]
    assert torch.equal(state["total"], TABLES)
    assert (state["images"].dtype, state["images"].item()) == (torch.int64, 7)
    assert json.loads(bytes(state["settings"].tolist())) == {
        "format": 1,
        "measure": "classwise_epr",
        "num_classes": 4,
        "ignore_index": [],
        "input_format": "index",
    }


def test_any_batching_merging_and_saving_gives_the_same_tables():
    first, second = ClasswiseEPR(4), ClasswiseEPR(4, average=None, backend="torch")
    assert first(PREDS[5:], TARGET[5:]) == F.classwise_epr(PREDS[5:], TARGET[5:], 4)
    first.update([], [])
    second.load_state_dict(saved(fed(first, 0)))
    second.merge_state(fed(ClasswiseEPR(4), slice(1, 3)))
    second = fed(pickle.loads(pickle.dumps(second)).half(), slice(3, 5))
    assert torch.equal(second.total, TABLES)
    assert torch.equal(second.compute(), EACH)


@pytest.mark.parametrize(
    "other", [ClasswiseEPR(5), ClasswiseEPR(4, window=5), ExtendedProbabilisticRand()], ids=repr
)
def test_another_kind_of_state_is_refused(other):
    with pytest.raises(ValueError, match="other options"):
        ClasswiseEPR(4).merge_state(other)


def test_a_refused_batch_leaves_the_tables():
    metric = fed(ClasswiseEPR(4))
    for add in (metric, metric.update):
        with pytest.raises(ValueError, match="num_classes=4"):
            add(PREDS, TARGET + 1)
    assert torch.equal(metric.total, TABLES)


def test_all_pairs_are_refused_before_they_overflow():
    metric = fed(ClasswiseEPR(4, pairs="all"))
    metric.total = nearly_full = torch.full_like(metric.total, 2**63 - 100)
    for add in (metric, metric.update, lambda *_: metric.merge_state(metric)):
        with pytest.raises(OverflowError, match="64 bits"):
            add(PREDS, TARGET)
    assert torch.equal(metric.total, nearly_full)


def test_a_collection_shares_the_tables_and_a_wrapper_names_the_classes():
    collection = MetricCollection(
        {
            "macro": ClasswiseEPR(4),
            "terms": ClasswiseEPR(4, average="none", return_terms=True),
            "named": ClasswiseWrapper(ClasswiseEPR(4, average=None), list("abcd"), prefix="of_"),
            "near": ClasswiseEPR(4, window=3),
            "plain": ExtendedProbabilisticRand(),
        }
    )
    values = fed(fed(collection, slice(2)), slice(2, 7)).compute()
    assert ["macro", "terms"] in [sorted(set(group) - {"named"}) for group in collection.compute_groups.values()]
    assert (values["macro"], values["near"]) == tuple(
        F.classwise_epr(PREDS, TARGET, 4, window=w) for w in (None, 3)
    )
    assert torch.equal(values["epr"], EACH)
    assert [values[f"of_{name}"] for name in "abcd"] == EACH.tolist()


@pytest.mark.parametrize("options", [{}, {"average": "none", "return_terms": True}], ids=str)
def test_plot_draws_the_classes(options):
    metric = fed(ClasswiseEPR(4, **options))
    for value in (None, metric.compute()) if options else (None,):
        _, ax = metric.plot(value)
        assert [bar.get_height() for bar in ax.patches] == pytest.approx(EACH.tolist())
    _, ax = metric.plot([EACH.mean(), EACH.max()])
    assert ax.lines[0].get_ydata().tolist() == [EACH.mean(), EACH.max()]
    _, ax = fed(ClasswiseEPR(5)).plot()
    assert ax.collections[0].get_offsets().tolist() == [[4, 0]]  # the class without votes
    pyplot.close("all")
