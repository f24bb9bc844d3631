"""`upsample=True` gives the score of `F.interpolate` followed by the metric."""

import pytest
import torch
from torch.nn.functional import interpolate, one_hot

from epr_torch import ExtendedProbabilisticRand
from epr_torch import functional as F
from epr_torch._measures import upsampling
from tests.scenes import METRICS, SCORES, blobs, scores

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")

TARGET, LOGITS = blobs(2, 12, 17), scores(2, 5, 3, 5)


def resized(logits, size=(12, 17)):
    wide = logits if logits.dtype == torch.float64 else logits.float()
    return interpolate(wide, size, mode="bilinear" if len(size) == 2 else "trilinear", align_corners=False)


def table(preds, target=TARGET, **options):
    return F.pair_confusion(preds, target, pairs="all", **options).tolist()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64], ids=str)
def test_class_scores(dtype, backend, device):
    logits, target = LOGITS.to(device, dtype), TARGET.to(device)
    assert table(logits, target, upsample=True, backend=backend) == table(resized(logits), target)


@pytest.mark.parametrize("classes", [19, 20, 300])
def test_classes_in_groups_keep_the_first_of_the_highest(classes, monkeypatch):
    monkeypatch.setattr(upsampling, "_VALUES", 1)
    logits = scores(2, classes, 3, 4).round().clamp(max=3)  # Powers of two interpolate exactly, so ties stay.
    assert (
        F.adjusted_rand(logits, resized(logits, (12, 16)).argmax(1), upsample=True, reduction="none") == 1
    ).all()


def assert_finds_the_argmax(logits, sizes, **options):
    target = [resized(image[None], size)[0].argmax(0) for image, size in zip(logits, sizes, strict=True)]
    assert (F.adjusted_rand(logits, target, upsample=True, reduction="none", **options) == 1).all()


def test_every_number_of_classes_in_groups(monkeypatch):
    monkeypatch.setattr(upsampling, "_VALUES", 1)
    one = scores(1, 1, 3, 4)
    assert F.adjusted_rand(one, resized(one, (12, 16)) > 0, threshold=0.0, upsample=True) == 1
    for classes in range(2, 201):
        assert_finds_the_argmax(scores(1, classes, 3, 4, dtype=torch.float64), [(12, 16)])


def test_34_classes_at_full_size():
    assert_finds_the_argmax(scores(1, 34, 128, 128), [(512, 512)])


def test_a_larger_image_after_a_smaller(backend, device):
    logits = [scores(5, 3, 4).to(device), scores(5, 6, 8).to(device)]
    assert_finds_the_argmax(logits, [(6, 8), (12, 16)], backend=backend)


@pytest.mark.parametrize("public", [*METRICS.values(), *SCORES], ids=lambda public: public.__name__)
def test_every_metric_and_function(public):
    def score(*sides, **options):
        return public(*sides, **options) if public in SCORES else public(**options)(*sides)

    torch.testing.assert_close(
        score(LOGITS, TARGET, upsample=True), score(resized(LOGITS), TARGET), rtol=0, atol=0
    )


def test_other_forms():
    assert table(resized(LOGITS), upsample=True) == table(list(LOGITS), upsample=True) == table(resized(LOGITS))
    last = LOGITS.contiguous(memory_format=torch.channels_last)
    assert table(last, upsample=True) == table(resized(last))
    one = LOGITS[:, :1]
    for preds in (one, one[:, 0], list(one[:, 0])):
        assert table(preds, threshold=0.3, upsample=True) == table(resized(one) > 0.3)
    masks = one_hot(TARGET).movedim(-1, 1)
    assert table(LOGITS, masks, input_format="one-hot", upsample=True) == table(resized(LOGITS))
    objects = {"input_format": "objects"}
    assert table(LOGITS, threshold=0.0, upsample=True, **objects) == table(resized(LOGITS) > 0, **objects)
    assert F.disagreement_map(LOGITS[:0], TARGET[:0], upsample=True).shape == (0, 2, 12, 17)


def test_each_image_takes_its_own_targets_size():
    targets = [TARGET[0], TARGET[1, :3, :9]]
    preds = [resized(logits[None], target.shape)[0] for logits, target in zip(LOGITS, targets, strict=True)]
    assert table(LOGITS, targets, upsample=True) == table(preds, targets)


def test_volumes():
    logits, target = scores(1, 3, 1, 3, 4), blobs(1, 3, 6, 8)
    wanted = table(resized(logits, (3, 6, 8)), target, spatial_dims=3)
    assert table(logits, target, spatial_dims=3, upsample=True) == wanted


def test_small_logits_are_told_of_the_option():
    with pytest.raises(ValueError, match="if you pass upsample=True"):
        table(LOGITS)


REFUSED = {
    "label maps": (LOGITS.argmax(1), TARGET, {}, "nearest neighbour"),
    "floating label maps": (LOGITS.argmax(1, keepdim=True).float(), TARGET, {}, "nearest neighbour"),
    "larger in one axis": (scores(2, 5, 3, 18), TARGET, {}, "only enlarges"),
    "no pixel": (LOGITS[..., :0], TARGET, {}, "height and width"),
    "NaN": (LOGITS.log(), TARGET, {}, "NaN"),
    "NaN in the first image only": (LOGITS.index_fill(0, torch.tensor(0), torch.nan), TARGET, {}, "NaN"),
    "as many channels": (LOGITS, blobs(2, 5, 12, 17), {}, "input_format"),
    "masks with gaps": ((LOGITS > 3).float(), TARGET, {"input_format": "one-hot"}, "gaps"),
}


@pytest.mark.parametrize(("preds", "target", "options", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_lose_nothing(preds, target, options, message):
    metric = ExtendedProbabilisticRand(upsample=True, **options)
    before = metric(LOGITS, TARGET)
    with pytest.raises(ValueError, match=message):
        metric.update(preds, target)
    assert metric.compute() == before
