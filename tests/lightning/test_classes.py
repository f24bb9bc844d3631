"""What EPRCallback logs of ClasswiseEPR."""

import math

import pytest

from epr_torch import AdjustedRand, ClasswiseEPR, InputWarning
from epr_torch.lightning import EPRCallback
from tests.lightning.loops import PREDS, TARGET, loader, model, strict_warnings, trainer, validate

pytestmark = strict_warnings

NAMES = ["sky", "road", "traffic light", "pole"]


def scores(images, **options):
    return ClasswiseEPR(4, **options)(PREDS[list(images)], TARGET[list(images)])


def test_the_macro_score_stands_alone():
    logged = validate(EPRCallback(metric=ClasswiseEPR(4)), loader(range(5)))
    assert logged == [{"val/classwise_epr": scores(range(5)).item()}]


def test_each_class_of_each_loader_is_logged_by_its_name(pl):
    callback = EPRCallback(metric=ClasswiseEPR(4, average="none"), class_names=iter(NAMES))
    run = trainer(pl, callback, enable_progress_bar=True)
    results = run.test(model(pl), [loader(range(5)), loader(range(5, 9))], verbose=False)
    for index, images in enumerate([range(5), range(5, 9)]):
        keys = [f"test/classwise_epr{end}/dataloader_idx_{index}" for end in ("", *(f"_{name}" for name in NAMES))]
        values = [scores(images).item(), *scores(images, average="none").tolist()]
        assert results[index] == dict(zip(keys, values, strict=True))
    assert list(run.progress_bar_metrics) == [f"test/classwise_epr/dataloader_idx_{index}" for index in (0, 1)]


def test_without_names_each_class_and_term_has_its_number():
    callback = EPRCallback(metric=ClasswiseEPR(5, average=None, return_terms=True), name="c")
    (results,) = validate(callback, loader(range(3)))
    macro, each = (scores(range(3), average=average, return_terms=True) for average in ("macro", "none"))
    for term, key in {"epr": "val/c", "merge": "val/c_merge", "split": "val/c_split"}.items():
        assert results.pop(key) == macro[term]
        assert [results.pop(f"{key}_{label}") for label in range(4)] == each[term].tolist()
        assert math.isnan(results.pop(f"{key}_4"))
    assert not results


@pytest.mark.parametrize(
    ("metric", "names", "message"),
    [
        (None, NAMES, "is for `metric=ClasswiseEPR"),
        (AdjustedRand(), NAMES, "is for `metric=ClasswiseEPR"),
        (ClasswiseEPR(5, average="none"), NAMES, "has 4 names for 5 classes"),
        (ClasswiseEPR(4, average="none"), "road", "list of strings"),
        (ClasswiseEPR(4, average="none"), dict(enumerate(NAMES)), "list of strings"),
        (ClasswiseEPR(4, average="none"), set(NAMES), "list of strings"),
        (ClasswiseEPR(2, average="none"), ["car", "car"], "`val/classwise_epr_car` twice"),
        (ClasswiseEPR(2, average="none", return_terms=True), ["car", "split"], "`val/classwise_epr_split` twice"),
    ],
)
def test_names_that_do_not_fit_are_refused(metric, names, message):
    with pytest.raises(ValueError, match=message):
        EPRCallback(metric=metric, class_names=names)


def test_names_without_a_score_for_each_class_warn():
    with pytest.warns(InputWarning, match='average="none"'):
        EPRCallback(metric=ClasswiseEPR(4), class_names=NAMES)
