"""How EPRCallback is built: `metric`, the options and the names."""

import importlib
import inspect
import runpy
import sys

import pytest
import torch

import epr_torch
from epr_torch import AdjustedRand, ExtendedProbabilisticRand, VariationOfInformation, functional
from epr_torch.lightning import EPRCallback
from tests import scenes
from tests.lightning.loops import (
    PACKAGES,
    PREDS,
    TARGET,
    L,
    epr,
    loader,
    model,
    strict_warnings,
    trainer,
    validate,
)

pytestmark = strict_warnings

METRICS = {
    "ClasswiseEPR": ("classwise_epr", scenes.with_classes(functional.classwise_epr)),
    "ExtendedProbabilisticRand": ("epr", functional.extended_probabilistic_rand),
    "ProbabilisticRand": ("pr", functional.probabilistic_rand),
    "AdjustedRand": ("adjusted_rand", functional.adjusted_rand),
    "AdaptedRandError": ("adapted_rand_error", functional.adapted_rand_error),
    "VariationOfInformation": ("voi", functional.variation_of_information),
    "SegmentationCovering": ("covering", functional.segmentation_covering),
}


@pytest.mark.parametrize("cls", epr_torch.metrics.__all__)
def test_any_metric_is_logged_under_its_own_name(cls):
    name, function = METRICS[cls]
    callback = EPRCallback(metric=scenes.METRICS[cls](ignore_index=0))
    expected = function(PREDS[:3], TARGET[:3], ignore_index=0).item()
    assert validate(callback, loader(range(3))) == [{f"val/{name}": expected}]


def test_a_metrics_terms_follow_the_name():
    callback = EPRCallback(metric=VariationOfInformation(return_terms=True), name="vi")
    terms = [term.item() for term in functional.voi_terms(PREDS[:1], TARGET[:1])]
    keys = ["val/vi", "val/vi_split", "val/vi_merge"]
    assert validate(callback, loader([0])) == [dict(zip(keys, terms, strict=True))]


def test_what_the_metric_held_is_not_logged():
    metric = ExtendedProbabilisticRand()
    metric.update(TARGET, TARGET)
    assert validate(EPRCallback(metric=metric), loader([0])) == [{"val/epr": epr([0])}]


def test_the_users_metric_keeps_what_it_held():
    metric = ExtendedProbabilisticRand()
    metric.update(PREDS[8], TARGET[8])
    validate(EPRCallback(metric=metric), loader([0]))
    assert metric.compute() == epr([8])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "`alpha`"),
        ({"pairs": "some"}, "`pairs`"),
        ({"pairs": "all", "return_terms": True}, "terms exist"),
        ({"ignore_idx": 255}, "`ignore_idx`"),
        ({"extract": "preds"}, "`extract`"),
        ({"name": ""}, "`name`"),
        ({"log_worst": -1}, "`log_worst`"),
        ({"log_worst": True}, "`log_worst`"),
        ({"log_worst": 0.1}, "`log_worst`"),
        ({"metric": AdjustedRand}, "`metric` must be an instance"),
        ({"metric": 1 - AdjustedRand()}, "`self.log`"),
        ({"metric": AdjustedRand(), "ignore_index": 0}, r"Pass \['ignore_index'\] to AdjustedRand"),
    ],
)
def test_bad_options_fail_at_construction(options, message):
    with pytest.raises(ValueError, match=message):
        EPRCallback(**options)


def test_two_callbacks_need_two_names(pl):
    with pytest.raises((ValueError, RuntimeError), match=r"its own `name`|must be unique"):
        trainer(pl, EPRCallback(), EPRCallback(alpha=0.3)).validate(model(pl), loader([0]))


@pytest.mark.parametrize("name", ["epr", "it's"])
def test_the_state_key_is_the_one_that_lightning_would_make(name):
    class Mine(EPRCallback):
        pass

    assert Mine(name=name).state_key == L.Callback._generate_state_key(Mine(), name=name)


def test_the_docstring_explains_every_option():
    for option in inspect.signature(EPRCallback).parameters:
        assert f" {option}: " in EPRCallback.__doc__
    assert f"the options of `{ExtendedProbabilisticRand.__name__}`" in EPRCallback.__doc__


def import_without(monkeypatch, *packages):
    for name in packages:
        monkeypatch.setitem(sys.modules, name, None)
    return runpy.run_path(importlib.util.find_spec("epr_torch.lightning").origin)["EPRCallback"]


def test_with_only_one_package_installed(pl, monkeypatch):
    (other,) = (package for package in PACKAGES if package is not pl)
    with monkeypatch.context() as patch:
        callback = import_without(patch, other.__name__)()
    assert not isinstance(callback, other.Callback)
    assert trainer(pl, callback).validate(model(pl), loader(range(3))) == [{"val/epr": epr(range(3))}]


def test_without_lightning_it_says_what_to_install(monkeypatch):
    with pytest.raises(ImportError, match=r"epr-torch\[lightning\].*pip install lightning"):
        import_without(monkeypatch, "lightning", "lightning.pytorch", "pytorch_lightning")


def test_a_window_object_masks_and_small_logits():
    def extract(outputs, batch):
        preds, target = (side[:, None] == torch.arange(1, 3).view(2, 1, 1) for side in (PREDS[:2], TARGET[:2]))
        return list(preds[..., ::2, ::2].float()), list(target)

    options = {"window": 5, "input_format": "objects", "threshold": 0.5, "upsample": True}
    expected = functional.extended_probabilistic_rand(*extract(None, None), **options).item()
    assert validate(EPRCallback(extract=extract, **options), loader([0])) == [{"val/epr": expected}]
