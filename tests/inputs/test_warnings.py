"""A probable slip gets one warning at the user's line. Ordinary input gets none: here a warning is an error."""

import pytest
import torch
from skimage.measure import label
from torch.nn.functional import one_hot

from epr_torch import AdjustedRand, ExtendedProbabilisticRand, InputWarning, SoftEPRLoss, awps
from epr_torch import functional as F
from epr_torch.io import read_labels
from tests.scenes import SCORES, blobs, scores

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")

TARGET = blobs(2, 20, 24)
PLANES = one_hot(TARGET[0]).movedim(-1, 0)
SQUARES = (torch.arange(48)[:, None] // 6 * 8 + torch.arange(48) // 6)[None]


def warns_once(message, call):
    with pytest.warns(InputWarning, match=message) as caught:
        call()
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("channels", [1, 3, 4])
@pytest.mark.parametrize("function", SCORES, ids=lambda function: function.__name__)
def test_channel_last_pictures_warn_on_every_call_of_a_function(function, channels):
    picture = TARGET[0, ..., None].repeat(1, 1, channels).numpy()
    for _ in range(2):
        warns_once("channel-last", lambda: function(picture, picture))


def test_channel_last_pictures_warn_in_other_forms():
    picture = TARGET[0, ..., None]
    warns_once("channel-last", lambda: awps.measure_granularity(picture))
    volume = blobs(9, 10, 11)[..., None]
    warns_once("channel-last", lambda: F.adjusted_rand(volume, volume, spatial_dims=3))
    warns_once(
        "channel-last", lambda: F.soft_epr_loss(scores(1, 20, 24, 1), picture[None], input_format="annotators")
    )


def test_a_refused_channel_last_batch_is_called_so():
    with pytest.raises(ValueError, match="looks channel-last"):
        F.extended_probabilistic_rand(TARGET[..., None], TARGET[..., None])


@pytest.mark.parametrize("how", ["update", "__call__"])
def test_an_object_warns_once_across_resets(how):
    metric, picture = AdjustedRand(), TARGET[0, ..., None]
    warns_once("channel-last", lambda: getattr(metric, how)(picture, picture))
    metric.reset()
    assert metric(picture, picture) == 1


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint16, torch.float32], ids=str)
def test_one_images_one_hot_planes_warn(dtype):
    warns_once("one image's one-hot masks", lambda: AdjustedRand()(PLANES.to(dtype), PLANES.to(dtype)))


def test_values_are_read_only_by_an_object_on_its_first_batch_under_validation():
    metric = AdjustedRand()
    metric.update(TARGET, TARGET)
    for score in (metric, AdjustedRand(validate_args=False), F.adjusted_rand):
        assert score(PLANES, PLANES) == 1


def test_an_empty_or_refused_batch_is_not_the_first():
    metric = AdjustedRand()
    metric.update([], [])
    with pytest.raises(ValueError, match="same number"):
        metric.update(TARGET, TARGET[:1])
    warns_once("one-hot", lambda: metric(PLANES, PLANES))


@pytest.mark.parametrize(
    "probabilities",
    [scores(2, 3, 20, 24).softmax(1), scores(2, 3, 20, 24).softmax(1).bfloat16(), scores(2, 1, 20, 24).sigmoid()],
    ids=["softmax", "rounded", "sigmoid"],
)
def test_probabilities_as_logits_warn(probabilities):
    criterion = SoftEPRLoss()
    warns_once("from_logits=False", lambda: [criterion(probabilities, TARGET) for _ in range(2)])
    SoftEPRLoss(from_logits=False)(probabilities, TARGET)
    SoftEPRLoss(validate_args=False)(probabilities, TARGET)


@pytest.mark.parametrize("classes", [1, 2, 5])
def test_logits_do_not(classes):
    logits = scores(2, classes, 20, 24)
    for values in (logits, 0 * logits, 0.3 + logits / 100, logits.log_softmax(1), logits * torch.nan):
        assert SoftEPRLoss()(values, TARGET).shape == ()


@pytest.mark.parametrize(
    "call",
    [
        ExtendedProbabilisticRand,
        SoftEPRLoss,
        lambda alpha: F.epr_terms(TARGET, TARGET, alpha=alpha),
        lambda alpha: F.soft_epr_loss(scores(2, 3, 20, 24), TARGET, alpha=alpha),
        lambda alpha: awps.offsets((10, 10), alpha=alpha),
    ],
)
def test_an_alpha_above_4_warns(call):
    warns_once("not a percentage", lambda: call(alpha=55))
    call(alpha=4)


def test_small_regions_warn_of_collapse():
    criterion = SoftEPRLoss()
    warns_once('collapse.*pairs="all"', lambda: [criterion(scores(1, 8, 48, 48), SQUARES) for _ in range(2)])


@pytest.mark.parametrize(
    "options", [{"pairs": "all"}, {"alpha": 1}, {"granularity": (6, 6)}, {"regions": "connected"}], ids=str
)
def test_a_window_that_the_user_chose_does_not(options):
    assert SoftEPRLoss(**options)(scores(1, 8, 48, 48), SQUARES) > 0


def test_a_few_small_classes_do_not():
    warns_once("only one label", lambda: SoftEPRLoss(ignore_index=0)(scores(1, 1, 48, 48), 255 * (SQUARES == 9)))
    assert SoftEPRLoss()(scores(1, 14, 48, 48), SQUARES * (SQUARES < 14)) > 0


def test_camvids_pieces_warn_of_collapse(data):
    classes = read_labels(min((data / "camvid/trainannot").iterdir()))[:, ::4, ::4]
    pieces = torch.from_numpy(label(classes[0].numpy(), background=-1))[None]
    warns_once("collapse", lambda: SoftEPRLoss()(scores(1, 32, 90, 120), pieces))


def test_camvids_classes_do_not(data):
    logits = scores(1, 2, 45, 60)
    for path in sorted(data.glob("camvid/*annot/*.png"))[::5]:
        assert SoftEPRLoss(ignore_index=11)(logits, read_labels(path)[:, ::8, ::8]) > 0


QUIET = {
    "binary masks": blobs(4, 20, 24, labels=2),
    "sparse masks that never overlap": PLANES[1:],
    "an empty tile beside a full one": torch.arange(2).view(2, 1, 1).expand(2, 20, 24),
    "superpixels": SQUARES.repeat(2, 1, 1),
    "small images": blobs(64, 4, 4),
    "thin images": blobs(2, 100, 3),
    "one pixel": blobs(1, 1, 1),
}


@pytest.mark.parametrize("target", QUIET.values(), ids=QUIET)
def test_ordinary_batches_are_quiet(target):
    assert ExtendedProbabilisticRand()(target, target).nan_to_num(1) == 1
