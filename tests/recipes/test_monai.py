"""MONAI's recipe, and its `MetaTensor` wherever a tensor goes."""

from statistics import mean

import pytest
import torch
from monai.data import DataLoader, MetaTensor, decollate_batch
from monai.networks.nets import UNet
from torch.utils._pytree import tree_leaves

import epr_torch
from epr_torch import SoftEPRLoss, awps, functional
from epr_torch.lightning import EPRCallback
from tests import reference
from tests.lightning import loops
from tests.scenes import METRICS, blobs, scores, with_classes

LABELS = blobs(3, 1, 2, 6, 8, labels=3).repeat_interleave(2, 2).float()
LOGITS = scores(3, 3, 4, 6, 8)
OF_LABELINGS = ["rand_index", "extended_rand_index"]
OF_MAPS = sorted(name for name in set(functional.__all__) - {*OF_LABELINGS} if name.islower())

pytestmark = [loops.strict_warnings, pytest.mark.filterwarnings("ignore:.*pin_memory")]


def meta(batch):
    """As MONAI's loader collates it."""
    return next(iter(DataLoader([MetaTensor(item) for item in batch], batch_size=len(batch))))


def assert_same_and_plain(result, expected):
    assert {type(leaf) for leaf in tree_leaves(result)} == {type(leaf) for leaf in tree_leaves(expected)}
    torch.testing.assert_close(result, expected, rtol=0, atol=0)


def test_the_recipe(recipe):
    model = UNet(spatial_dims=3, in_channels=1, out_channels=3, channels=(2, 4), strides=(2,)).eval()
    data = [{"image": MetaTensor(label - 1), "label": MetaTensor(label)} for label in LABELS]
    score = recipe("monai", model=model, loader=DataLoader(data, batch_size=2))["score"]
    preds = model(LABELS - 1).argmax(1)
    assert all(len(volume.unique()) > 1 for volume in preds)
    expected = mean(reference.balanced(reference.confusion(*pair)) for pair in zip(preds, LABELS, strict=True))
    assert type(score) is torch.Tensor
    assert score.item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("form", [meta, lambda batch: decollate_batch(meta(batch))], ids=["batch", "list"])
@pytest.mark.parametrize("name", METRICS)
def test_a_metric_and_its_state(name, form):
    metric, plain = (METRICS[name](spatial_dims=3) for _ in range(2))
    assert_same_and_plain(metric(form(LOGITS), form(LABELS)), plain(LOGITS, LABELS))
    assert_same_and_plain(metric.metric_state, plain.metric_state)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("name", OF_MAPS)
def test_a_function(name, backend):
    function, options = getattr(functional, name), {"spatial_dims": 3, "backend": backend}
    function = with_classes(function) if name.startswith("class") else function
    assert_same_and_plain(function(meta(LOGITS), meta(LABELS), **options), function(LOGITS, LABELS, **options))


@pytest.mark.parametrize("name", OF_LABELINGS)
def test_a_function_of_labelings(name):
    function, other = getattr(functional, name), LABELS.flip(0)
    assert_same_and_plain(function(meta(other), meta(LABELS)), function(other, LABELS))


def test_the_granularity():
    sizes = awps.measure_granularity(meta(LABELS), spatial_dims=3)
    assert_same_and_plain(sizes, awps.measure_granularity(LABELS, spatial_dims=3))


def test_a_threshold():
    metric = epr_torch.ExtendedProbabilisticRand(spatial_dims=3, threshold=0.0)
    expected = functional.extended_probabilistic_rand(LOGITS[:, 0] > 0, LABELS, spatial_dims=3)
    assert_same_and_plain(metric(meta(LOGITS[:, :1]), meta(LABELS)), expected)


def test_a_compiled_metric():
    metric = epr_torch.ExtendedProbabilisticRand(spatial_dims=3)
    step = torch.compile(lambda logits, labels: 2 * metric(logits, labels), backend="aot_eager")
    assert_same_and_plain(step(meta(LOGITS), meta(LABELS)), 2 * metric(LOGITS, LABELS))


@pytest.mark.parametrize("compiled", [False, True], ids=["eager", "compiled"])
@pytest.mark.parametrize("pairs", ["awps", "all"])
def test_the_loss_and_its_gradient(pairs, compiled):
    def differentiate(criterion, form):
        scale = torch.ones(3, 1, 1, 1, requires_grad=True)
        loss = criterion(form(LOGITS) * scale, form(LABELS))
        loss.backward()
        return loss, torch.tensor(scale.grad.tolist())

    torch.compiler.reset()
    criterion = SoftEPRLoss(spatial_dims=3, pairs=pairs)
    result = differentiate(torch.compile(criterion, backend="aot_eager") if compiled else criterion, meta)
    assert_same_and_plain(result, differentiate(criterion, torch.clone))


def test_the_callback_leaves_out_a_repeated_volume():
    data = [(MetaTensor(logits), MetaTensor(labels)) for logits, labels in zip(LOGITS, LABELS, strict=True)]
    loader = DataLoader(data, batch_size=2, sampler=torch.utils.data.DistributedSampler(data, 2, 1, shuffle=False))
    expected = functional.extended_probabilistic_rand(LOGITS[1:2], LABELS[1:2], spatial_dims=3)
    assert loops.validate(EPRCallback(spatial_dims=3), loader) == [{"val/epr": expected.item()}]
