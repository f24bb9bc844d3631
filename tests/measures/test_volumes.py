"""Volumes, on every back end."""

import pytest
import torch
from torch.nn.functional import one_hot

import epr_torch
from epr_torch import awps
from epr_torch import functional as F
from tests import reference
from tests.scenes import SCORES, blobs, random_volume, scores

VOLUMES = {"spatial_dims": 3, "input_format": "annotators"}
# Triton's interpreter is slow, so it takes the first few.
SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.large) for seed in range(4, 12))]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_table_and_the_terms(backend, device, seed):
    pred, target, ignore, options = random_volume(seed)
    inputs, given = (pred.to(device), target.to(device)), {"ignore_index": ignore, "backend": backend} | VOLUMES
    table = F.pair_confusion(*inputs, **given, **options)
    assert table.tolist() == [reference.confusion(pred, target, ignore, **options)]
    terms = {name: value.item() for name, value in F.epr_terms(*inputs, **given, **options)._asdict().items()}
    assert terms == pytest.approx(reference.terms(pred, target, ignore, **options), abs=1e-7, nan_ok=True)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_loss_and_its_gradient(backend, device, seed):
    pred, target, ignore, options = random_volume(seed)
    logits = scores(1, 1 + seed % 3, *pred.shape, seed=seed, dtype=torch.float64).requires_grad_()
    p = logits[0].softmax(0) if logits.shape[1] > 1 else logits[0].sigmoid()
    expected = reference.soft_loss(p, target, ignore, **options)
    inputs = logits.to(device), target[None].to(device)
    loss = F.soft_epr_loss(*inputs, ignore_index=ignore, backend=backend, **VOLUMES, **options).cpu()
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, logits) for value in (loss, expected)))


def test_the_loss_over_all_pairs(backend, device):
    logits, target = scores(1, 3, 3, 4, 5, dtype=torch.float64).requires_grad_(), blobs(1, 2, 3, 4, 5)
    expected = reference.soft_loss(logits[0].softmax(0), target[0], (1,), pairs="all")
    criterion = epr_torch.SoftEPRLoss(pairs="all", ignore_index=1, backend=backend, spatial_dims=3)
    loss = criterion(logits.to(device), target.to(device)).cpu()
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, logits) for value in (loss, expected)))


@pytest.mark.parametrize("seed", range(8))
def test_the_granularity_and_the_disagreement_map(seed):
    pred, target, ignore, options = random_volume(seed)
    for regions in ("label", "connected"):
        size = awps.measure_granularity(target[None], regions=regions, ignore_index=ignore, spatial_dims=3)
        assert size.tolist() == [pytest.approx(reference.granularity_of(target, ignore, regions), nan_ok=True)]
    shares = F.disagreement_map(pred, target, ignore_index=ignore, **VOLUMES, **options)
    torch.testing.assert_close(shares[0], reference.disagreement(pred, target, ignore, **options).float())


@pytest.mark.parametrize("axis", [-3, -2, -1])
def test_a_volume_of_one_slice_gives_its_images_bits(backend, device, axis):
    logits, target = scores(1, 3, 7, 10).to(device), blobs(1, 2, 7, 10).to(device)
    for function in (F.extended_probabilistic_rand, F.epr_terms, F.adjusted_rand, F.soft_epr_loss):
        volume = function(logits.unsqueeze(axis), target.unsqueeze(axis), spatial_dims=3, backend=backend)
        torch.testing.assert_close(volume, function(logits, target, backend=backend), rtol=0, atol=0)


@pytest.mark.parametrize("function", SCORES, ids=lambda function: function.__name__)
def test_scores_one_hot_planes_and_lists_give_the_labels_result(function):
    preds, target = blobs(2, 3, 5, 6), blobs(2, 3, 5, 6, seed=1)
    expected = function(preds, target, spatial_dims=3)
    planes = [one_hot(side, 4).movedim(-1, 1) for side in (preds, target)]
    for result in (
        function(planes[0].float(), target, spatial_dims=3),
        function(*planes, spatial_dims=3, input_format="one-hot"),
        function(*map(list, planes), spatial_dims=3, input_format="one-hot"),
    ):
        torch.testing.assert_close(torch.stack(result) if isinstance(result, list) else result, expected)


def test_a_metric_takes_a_list_of_unequal_volumes(backend, device):
    preds, target = [blobs(3, 4, 5), blobs(2, 6, 3)], [blobs(2, 3, 4, 5, seed=1), blobs(1, 2, 6, 3, seed=2)]
    metric = epr_torch.ExtendedProbabilisticRand(spatial_dims=3, backend=backend).to(device)
    each = [reference.terms(*pair)["epr"] for pair in zip(preds, target, strict=True)]
    value = metric(*([image.to(device) for image in side] for side in (preds, target)))
    assert value.item() == pytest.approx(sum(each) / 2, abs=1e-7)


def test_three_axes_are_one_volume_only_when_declared():
    preds, target = blobs(3, 5, 6), blobs(3, 5, 6, seed=1)
    assert len(F.pair_confusion(preds, target)) == 3
    assert len(F.pair_confusion(preds, target, spatial_dims=3)) == 1


@pytest.mark.parametrize("function", [F.extended_probabilistic_rand, F.soft_epr_loss])
def test_the_refusal_of_a_volume_names_the_option(function):
    with pytest.raises(ValueError, match="spatial_dims=3"):
        function(scores(2, 3, 4, 5, 6), blobs(2, 4, 5, 6))


def test_a_granularity_needs_three_sizes():
    with pytest.raises(ValueError, match=r"\(depth, height, width\)"):
        epr_torch.ExtendedProbabilisticRand(spatial_dims=3, granularity=(4, 4))


def test_the_state_of_volumes_does_not_mix_with_that_of_images():
    with pytest.raises(ValueError, match="spatial_dims"):
        epr_torch.AdjustedRand().merge_state(epr_torch.AdjustedRand(spatial_dims=3))
