"""One channel of scores, as a binary model gives it."""

import pytest
import torch

import epr_torch
from epr_torch import functional as F
from tests import reference
from tests.scenes import METRICS, SCORES, blobs, scores

LOGITS, TARGET = scores(2, 1, 7, 9), blobs(2, 7, 9, labels=2)


@pytest.mark.parametrize("function", SCORES, ids=lambda function: function.__name__)
def test_every_function_scores_the_thresholded_labels(function):
    torch.testing.assert_close(
        function(LOGITS, TARGET, threshold=0.0), function(LOGITS > 0, TARGET), rtol=0, atol=0
    )


@pytest.mark.parametrize("name", METRICS)
def test_every_metric_scores_the_thresholded_labels(name):
    metric = METRICS[name]
    assert metric(threshold=0.5)(LOGITS.sigmoid(), TARGET) == metric()(LOGITS > 0, TARGET)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("threshold", [0.0, 0.3, -0.7])
def test_floats_compare_as_in_pytorch(backend, device, dtype, threshold):
    # The threshold itself, rounded to the dtype, is not above it.
    values = torch.tensor(
        [threshold, threshold * 1.01, threshold * 0.99, -0.0, torch.inf, -torch.inf], dtype=dtype
    )
    preds = values[blobs(7, 9, labels=6, noise=1)]
    table = F.pair_confusion(preds.to(device), TARGET[0].to(device), threshold=threshold, backend=backend)
    assert table.tolist() == [reference.confusion(preds > threshold, TARGET[:1])]


@pytest.mark.parametrize("name", ["bool", "uint8", "uint16", "uint32", "uint64", "int64"])
@pytest.mark.parametrize("threshold", [0, 0.5])
def test_integers_compare_too(name, threshold):
    preds = blobs(2, 7, 9, seed=1)
    assert F.adjusted_rand(preds.to(getattr(torch, name)), TARGET, threshold=threshold) == F.adjusted_rand(
        preds > 0, TARGET
    )


def test_an_integer_threshold_is_not_rounded_to_float32():
    assert F.adjusted_rand(TARGET + 2**40, TARGET, threshold=2**40) == 1


@pytest.mark.parametrize("form", [lambda x: x[:, 0], list, lambda x: list(x[:, 0]), lambda x: x.numpy()])
def test_the_channel_axis_is_optional(form):
    assert F.adjusted_rand(form(LOGITS), TARGET, threshold=0.0) == F.adjusted_rand(LOGITS > 0, TARGET)


def test_a_perfect_model_scores_one_without_validation():
    logits = (TARGET[:, None] - 0.5) * LOGITS.abs()
    assert epr_torch.ExtendedProbabilisticRand(threshold=0.0, validate_args=False)(logits, TARGET) == 1


@pytest.mark.parametrize("form", [lambda x: x, list])
def test_nan_is_refused(backend, device, form):
    logits = LOGITS.clone()
    logits[1, 0, 6, 8] = torch.nan
    with pytest.raises(ValueError, match="`preds` holds NaN"):
        F.extended_probabilistic_rand(form(logits.to(device)), TARGET.to(device), threshold=0.0, backend=backend)


@pytest.mark.parametrize("form", [lambda x: x, list])
def test_class_scores_are_refused(form):
    with pytest.raises(ValueError, match="`threshold` is for one channel"):
        F.extended_probabilistic_rand(form(scores(2, 2, 7, 9)), TARGET, threshold=0.0)


@pytest.mark.parametrize("threshold", [True, "0.5", torch.nan, torch.inf, (0.1, 0.2)], ids=str)
def test_it_must_be_a_number(threshold):
    with pytest.raises(ValueError, match="threshold"):
        epr_torch.AdjustedRand(threshold=threshold)
