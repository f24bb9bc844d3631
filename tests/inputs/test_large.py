"""The branches that only large input reaches, mostly on small input with their thresholds lowered."""

import numpy as np
import pytest
import torch
from torch.nn.functional import interpolate, one_hot

from epr_torch import AdjustedRand, InputWarning
from epr_torch import functional as F
from epr_torch._inputs import objects
from epr_torch._inputs.slips import given, sampling
from epr_torch._measures import upsampling
from tests.reference import objects_as_labels
from tests.scenes import blobs, scores

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")

OBJECTS, ONE_HOT = {"input_format": "objects"}, {"input_format": "one-hot"}


@pytest.fixture(autouse=True)
def lowered(monkeypatch):
    monkeypatch.setattr(upsampling, "_VALUES", 1)
    monkeypatch.setattr(objects, "_CHUNK_ON_CPU", 2 * 12 * 16)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64], ids=str)
@pytest.mark.parametrize("size", [(12, 16), (4, 6, 8)], ids=["image", "volume"])
@pytest.mark.parametrize("channels_last", [False, True])
def test_groups_of_classes_in_each_layout(dtype, size, channels_last):
    logits = scores(2, *(side // 2 for side in size), 34).to(dtype).movedim(-1, 1)
    logits = logits if channels_last else logits.contiguous()
    target = interpolate(logits.double(), size, mode="bilinear" if len(size) == 2 else "trilinear").argmax(1)
    assert F.adjusted_rand(logits, target, upsample=True, spatial_dims=len(size)) == 1


@pytest.mark.parametrize("channel", [0, 20, 39])
def test_nan_in_any_group_of_classes_is_refused(channel):
    logits = scores(1, 40, 3, 4)
    logits[0, channel, 1, 1] = torch.nan
    with pytest.raises(ValueError, match="NaN"):
        F.adjusted_rand(logits, blobs(1, 12, 16), upsample=True)


def test_objects_are_upsampled_in_chunks():
    logits = scores(1, 5, 3, 4)
    target = objects_as_labels(interpolate(logits, (12, 16), mode="bilinear")[0] > 0)
    assert F.adjusted_rand(logits, target[None], threshold=0.0, upsample=True, **OBJECTS) == 1


@pytest.mark.parametrize(("value", "message"), [(torch.nan, "NaN"), (0.5, "fractional"), (2, "one other value")])
def test_a_flaw_in_the_last_chunk_of_objects_is_refused(value, message):
    masks = (blobs(5, 12, 16) == 0).float()
    masks[-1, 0, 0] = value
    with pytest.raises(ValueError, match=message):
        F.adjusted_rand(masks, blobs(12, 16), **OBJECTS)


def test_more_objects_than_16_bits_can_number():
    masks = torch.zeros(1, 2**15, 1, 3, dtype=torch.bool)
    masks[0, -1, 0, :2] = masks[0, 0, 0, 1] = True
    assert objects.label_maps("preds", masks, (1, 3), None, True).tolist() == [[[2**15, 1, 0]]]


def test_what_a_grid_of_samples_misses_is_found_in_the_whole():
    labels = blobs(1, 70, 70)
    planes = one_hot(labels).movedim(-1, 1)
    with pytest.raises(ValueError, match="looks one-hot"):
        F.adjusted_rand(labels, planes)
    logits = planes.float()
    logits[0, :, 1, 1], labels[0, 1, 1] = torch.tensor([0.2, 0.1, 0.4, 0.3]), 2
    assert F.adjusted_rand(logits, labels, **ONE_HOT) == 1
    planes[0, :2, 1, 1] = 1
    with pytest.warns(InputWarning, match="mostly do not overlap"):
        F.adjusted_rand(labels, planes)


@pytest.mark.parametrize("dtype", [torch.bool, torch.int8, torch.uint64, torch.bfloat16], ids=str)
@pytest.mark.parametrize("few", [0, 2**10])
def test_the_labels_of_a_sample(dtype, few, monkeypatch):
    monkeypatch.setattr(sampling, "_FEW", few)
    for labels in (blobs(2, 9, 9, labels=50, noise=0.5), 1 + torch.zeros(1, 1, 1), torch.tensor([[[3, 0, 2]]])):
        maps = labels.to(dtype)
        assert sampling.labels_in(maps, None) == set(np.unique(maps.long()).tolist())


def test_only_so_many_labels_are_remembered(monkeypatch):
    monkeypatch.setattr(given, "MANY_LABELS", 10)
    metric = AdjustedRand()
    for start in range(0, 80, 20):
        ids = start + torch.arange(20).view(1, 4, 5)
        metric.update(ids, ids)
    assert metric._memory.labels == metric._memory.predicted == set(range(20))
