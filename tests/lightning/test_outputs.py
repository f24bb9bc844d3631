"""What EPRCallback takes from a step, what it skips, and what it warns of."""

import math
import warnings
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch.utils.data import DataLoader, DistributedSampler

from epr_torch import ExtendedProbabilisticRand, InputWarning
from epr_torch.functional import extended_probabilistic_rand
from epr_torch.lightning import EPRCallback
from tests.lightning import loops
from tests.lightning.loops import (
    PREDS,
    TARGET,
    Backwards,
    L,
    dataset,
    epr,
    loader,
    logged,
    model,
    strict_warnings,
    trainer,
    validate,
)

pytestmark = strict_warnings
skips = pytest.mark.usefixtures("_quiet_about_skipping")


@pytest.fixture
def _quiet_about_skipping():
    warnings.filterwarnings("ignore", "EPRCallback leaves out")


class Subclass(torch.Tensor):
    pass


def planes(labels):
    return F.one_hot(labels, 4).movedim(-1, 1).float()


def volumes(labels):
    return torch.stack([labels, labels.flip(-1), labels], 1)


def same(labels):
    return labels


def subclass(labels):
    return labels.as_subclass(Subclass)


# The options, how the step hands over each side, and the plain labels and options that must score the same.
FORMS = {
    "balanced": ({"balanced": True}, same, same, (PREDS, TARGET, {"balanced": True})),
    "volumes": ({"spatial_dims": 3}, volumes, volumes, (volumes(PREDS), volumes(TARGET), {"spatial_dims": 3})),
    "one logit": ({"threshold": 0.0}, lambda p: p[:, None] - 1.5, same, (PREDS > 1, TARGET, {})),
    "lists of scores": ({}, lambda p: list(planes(p)), lambda t: list(t[:, None]), (PREDS, TARGET, {})),
    "lists of one-hot": ({"input_format": "one-hot"}, *[lambda x: list(planes(x))] * 2, (PREDS, TARGET, {})),
    "subclasses": ({}, subclass, subclass, (PREDS, TARGET, {})),
}


def with_a_repeat():
    """The second of two processes: the images 1, 3 and 5, and then 0 again."""
    data = dataset(range(7))
    return DataLoader(data, 2, sampler=DistributedSampler(data, 2, 1, shuffle=False))


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_input_is_scored_without_the_repeat(form):
    options, as_preds, as_target, (preds, target, plain) = FORMS[form]
    results = validate(
        EPRCallback(**options), with_a_repeat(), lambda m, p, t: {"preds": as_preds(p), "target": as_target(t)}
    )
    assert results == [{"val/epr": extended_probabilistic_rand(preds[1:6:2], target[1:6:2], **plain).item()}]


def test_a_batch_that_is_one_volume_keeps_its_last_slice():
    with pytest.warns(InputWarning, match="2 samples, but the step gave 1"):
        results = validate(EPRCallback(spatial_dims=3), with_a_repeat())
    stacks = torch.tensor([[1, 3], [5, 0]])
    assert results == [{"val/epr": extended_probabilistic_rand(PREDS[stacks], TARGET[stacks], spatial_dims=3)}]


def test_extract():
    callback = EPRCallback(extract=lambda outputs, batch: (outputs, batch[1]))
    assert validate(callback, loader(range(5)), lambda m, p, t: p) == [{"val/epr": epr(range(5))}]


def test_extract_can_read_the_batch_of_a_step_that_returns_nothing():
    callback = EPRCallback(extract=lambda outputs, batch: batch)
    assert validate(callback, loader(range(3)), lambda *_: None) == [{"val/epr": epr(range(3))}]


@skips
@pytest.mark.parametrize(
    ("output", "extract", "message"),
    [
        (None, None, 'is None.*return {"preds": logits, "target": target}.*extract='),
        (torch.ones(()), None, "is a Tensor"),
        ({"preds": PREDS, "mask": TARGET}, None, r"keys \['preds', 'mask'\]"),
        (PREDS[:2], lambda outputs, batch: outputs, r"must return \(preds, target\), got a Tensor"),
    ],
)
def test_unreadable_output_fails_in_the_sanity_check(output, extract, message):
    run = trainer(L, EPRCallback(extract=extract))
    with pytest.raises(TypeError, match=message):
        run.fit(model(L, lambda *_: output), loader([0]), loader([0, 1]))
    assert run.global_step == 0


def only_single_images(module, preds, target):
    return {"preds": preds, "target": target} if len(preds) == 1 else None


@skips
@pytest.mark.parametrize("extract", [None, lambda outputs, batch: batch if len(batch[0]) == 1 else None])
def test_skipped_batches_are_left_out(extract):
    assert validate(EPRCallback(extract=extract), loader(range(5)), only_single_images) == [{"val/epr": epr([4])}]


@skips
def test_a_sanity_check_that_reaches_only_skipped_batches_passes(pl):
    run = trainer(pl, EPRCallback(), max_epochs=1)
    run.fit(model(pl, only_single_images), loader([0]), loader(range(5)))
    assert logged(run) == {"val/epr": epr([4])}


@skips
def test_a_loader_that_is_skipped_whole_logs_nan():
    first, second = validate(EPRCallback(), [loader(range(2)), loader([2])], only_single_images)
    assert math.isnan(first["val/epr/dataloader_idx_0"])
    assert second == {"val/epr/dataloader_idx_1": epr([2])}


@skips
@pytest.mark.parametrize("stage", ["validate", "test"])
def test_an_epoch_of_skipped_batches_raises(stage):
    with pytest.raises(TypeError, match="nothing to score"):
        getattr(trainer(L, EPRCallback()), stage)(model(L, lambda *_: None), loader(range(5)))


def one_images_planes(module, preds, target):
    return {"preds": planes(preds)[0], "target": planes(target)[0]}


def channel_last(module, preds, target):
    return {"preds": preds[0, ..., None], "target": target[0, ..., None]}


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [warning for warning in caught if warning.category is InputWarning]


@pytest.mark.parametrize(
    ("step", "sampler", "message"),
    [
        ([only_single_images], None, "returns None"),
        ([one_images_planes], None, "one-hot masks"),
        ([channel_last], None, "channel-last"),
        ([], Backwards(range(5), 2, 1), "Backwards draws 6 of 5"),
    ],
)
def test_each_warning_comes_once_over_all_epochs_and_loaders(step, sampler, message):
    loaders = [loader(range(5), sampler=sampler)] * 2
    (warning,) = warnings_of(partial(trainer(L, EPRCallback()).fit, model(L, *step), loader([0]), loaders))
    assert message in str(warning.message)


@pytest.mark.parametrize("step", [only_single_images, channel_last])
def test_a_warning_points_at_the_call_of_the_trainer(step):
    (warning,) = warnings_of(lambda: validate(EPRCallback(), loader(range(3)), step))
    assert warning.filename == loops.__file__


def test_a_used_metric_does_not_silence_the_callback():
    metric = ExtendedProbabilisticRand()
    metric.update(PREDS, TARGET)
    with pytest.warns(InputWarning, match="one-hot masks"):
        validate(EPRCallback(metric=metric), loader([0]), one_images_planes)
