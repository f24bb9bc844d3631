"""`input_format="objects"`: a stack of masks scores as the label map that the reference makes of it."""

import pytest
import torch

from epr_torch import ExtendedProbabilisticRand, SoftEPRLoss
from epr_torch import functional as F
from epr_torch._inputs import objects
from epr_torch.io import read_labels
from tests import reference
from tests.reference import objects_as_labels
from tests.scenes import METRICS, SCORES, blobs, scores

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")

OBJECTS = {"input_format": "objects"}
PREDS, TARGET = blobs(2, 5, 8, 10) == 0, blobs(2, 3, 8, 10, labels=3, seed=1) == 0
PRED_MAPS, TARGET_MAPS = (torch.stack([objects_as_labels(stack) for stack in side]) for side in (PREDS, TARGET))


def epr(preds, target, **options):
    return F.extended_probabilistic_rand(preds, target, reduction="none", **OBJECTS, **options).tolist()


def expected(preds=PRED_MAPS, target=TARGET_MAPS, ignore=()):
    values = [reference.terms(a, b[None], ignore)["epr"] for a, b in zip(preds, target, strict=True)]
    return pytest.approx(values, abs=1e-7)


@pytest.mark.parametrize("chunk", [1, 100, 2**20])
@pytest.mark.parametrize(
    "shape", [(0, 3, 4), (1, 3, 4), (7, 5, 6), (255, 3, 4), (256, 3, 4), (4, 2, 3, 4)], ids=str
)
def test_the_smallest_mask_wins_and_the_first_of_equals(shape, chunk, any_device, monkeypatch):
    monkeypatch.setattr(objects, "_CHUNK_ON_CPU", chunk)
    masks = scores(*shape) > 0.5
    labels = objects.label_maps("preds", masks[None].to(any_device), masks.shape[1:], None, True)
    assert labels[0].tolist() == objects_as_labels(masks).tolist()


FORMS = {
    "bools": lambda masks: masks,
    "0 and 255": lambda masks: masks.byte() * 255,
    "Pillow's bools": lambda masks: (masks.byte() * 255).numpy().view(bool),
    "each its own id": lambda masks: masks * (256 * torch.arange(-1, 2 * masks.shape[1] - 1, 2)).view(-1, 1, 1),
    "uint16": lambda masks: masks.to(torch.uint16),
    "floats": lambda masks: masks.half(),
    "other strides": lambda masks: masks.contiguous(memory_format=torch.channels_last),
    "a list": list,
    "a list with a channel": lambda masks: list(masks[:, :, None]),
    "padded": lambda masks: torch.cat([masks[:, :2] & False, masks, masks & False], 1),
    "label maps": lambda masks: torch.stack([objects_as_labels(stack) for stack in masks]),
    "a stack and a label map": lambda masks: [masks[0], objects_as_labels(masks[1])],
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_a_batch(form):
    assert epr(form(PREDS), TARGET) == epr(PREDS, form(TARGET)) == expected()


def test_one_image():
    for pair in [(PREDS[0], TARGET[0]), (PRED_MAPS[0], TARGET[0]), (PREDS[0], TARGET_MAPS[0])]:
        assert epr(*pair) == expected(PRED_MAPS[:1], TARGET_MAPS[:1])


def test_the_order_of_the_masks_does_not_count():
    assert epr(PREDS[0], PREDS[0].flip(0)) == [1]


def test_mask_r_cnns_probabilities():
    probabilities = [(0.3 + 0.4 * stack)[:, None] for stack in PREDS]
    assert epr(probabilities, list(TARGET), threshold=0.5) == expected()


@pytest.mark.parametrize("nothing", [PREDS[0, :0], [PREDS[0, :0, None].float()]], ids=["bare", "listed"])
def test_nothing_detected_is_all_background(nothing):
    background, target = 0 * TARGET_MAPS[:1], TARGET[0] if torch.is_tensor(nothing) else TARGET[:1]
    assert epr(nothing, target) == expected(background, TARGET_MAPS[:1])
    assert epr(target, nothing) == expected(TARGET_MAPS[:1], background)
    assert epr([], []) == epr(PREDS[:0], TARGET[:0]) == []


@pytest.mark.parametrize("label", [0, 2])
def test_ignore_index_takes_the_background_or_one_object(label):
    assert epr(PREDS, TARGET, ignore_index=label) == expected(ignore=(label,))


def test_volumes():
    preds, target = blobs(3, 2, 4, 5) == 0, blobs(2, 2, 4, 5, seed=1) == 0
    maps = [objects_as_labels(preds)], [objects_as_labels(target)]
    assert epr(preds, target, spatial_dims=3) == epr([preds[:, None]], [target], spatial_dims=3) == expected(*maps)


@pytest.mark.parametrize("public", [*METRICS.values(), *SCORES], ids=lambda public: public.__name__)
def test_every_metric_and_function(public):
    def score(*sides, **options):
        return public(*sides, **options) if public in SCORES else public(**options)(*sides)

    torch.testing.assert_close(score(PREDS, TARGET, **OBJECTS), score(PRED_MAPS, TARGET_MAPS), rtol=0, atol=0)


@pytest.mark.parametrize("target", [TARGET, [TARGET[0, :, None], TARGET[1]], TARGET_MAPS])
def test_the_loss_reads_only_its_target_so(target):
    logits = scores(2, 3, 8, 10).requires_grad_()
    losses = SoftEPRLoss(window=5, **OBJECTS)(logits, target), SoftEPRLoss(window=5)(logits, TARGET_MAPS)
    assert losses[0] == losses[1]
    assert torch.equal(*(torch.autograd.grad(loss, logits)[0] for loss in losses))


def test_without_validation_no_value_is_read():
    stacks = torch.empty(2, 5, 8, 10, device="meta")  # Reading a value of it raises.
    for threshold in (None, 0.5):
        assert objects.label_maps("preds", stacks, stacks.shape[2:], threshold, False).shape == (2, 8, 10)


def test_a_coco_image(data):
    ids = read_labels(min((data / "coco_panoptic").glob("*.png")))[0]
    masks = ids == ids.unique().view(-1, 1, 1)
    largest = masks.sum((1, 2)).argmax()
    masks[largest] = True  # As a table's mask may include the things on it.
    assert epr(ids, masks) == epr(masks.flip(0), masks) == [1]


NAN = torch.where(PREDS, torch.nan, 0.0)
REFUSED = {
    "a bare channel": (PREDS[0, :3, None], TARGET[0], {}, "in a list"),
    "a bare channel in the target": (PREDS[0, :3], TARGET[0, :, None], {}, "in a list"),
    "one side in a list": ([PREDS[0]], TARGET[0], {}, "in a list"),
    "a list of single masks": (PRED_MAPS[0], list(TARGET[0]), {}, "in a list"),
    "three masks an object": ([PREDS], [TARGET[0]], {}, "multimask_output=False"),
    "fractions": (0.7 * PREDS, TARGET, {}, r"threshold=0\.5.*argmax"),
    "a soft target": (PREDS, 0.7 * TARGET, {"threshold": 0.5}, "`target` hold fractional"),
    "label maps in a stack": (PREDS, TARGET_MAPS[:, None], {}, "0 and one other value"),
    "an unlabelled value": (PREDS, TARGET.byte().index_fill(2, torch.tensor(0), 255), {}, "unlabelled"),
    "-1 and 1": (2 * PREDS - 1, TARGET, {}, "0 and one other value"),
    "NaN": (NAN, TARGET, {}, "NaN"),
    "NaN under a threshold": (NAN, TARGET, {"threshold": 0.5}, "NaN"),
    "another size": (PREDS[..., 1:], TARGET, {"upsample": True}, "height and width"),
    "no pixel": (PREDS[..., :0], TARGET[..., :0], {}, "one pixel"),
}


@pytest.mark.parametrize(("preds", "target", "options", "message"), REFUSED.values(), ids=REFUSED)
def test_refusals_lose_nothing(preds, target, options, message):
    metric = ExtendedProbabilisticRand(**OBJECTS, **options)
    before = metric(PREDS, TARGET)
    with pytest.raises(ValueError, match=message):
        metric.update(preds, target)
    assert metric.compute() == before


@pytest.mark.parametrize(
    ("preds", "way_out"),
    [
        ([[]], r"zeros\(\(0, H, W\)\)"),
        ([torch.tensor([])], r"shape \(0, H, W\)"),
        ([[{"segmentation": torch.ones(4, 5), "area": 20}]], r'stack\(\[m\["segmentation"\]'),
        ([[torch.ones(4, 5)]], "numpy.stack"),
        (torch.ones(1, 2, 3, 4, 5), "post_process_masks"),
    ],
    ids=["no masks", "an empty array", "SAM's generator", "a list of masks", "SAM's raw output"],
)
def test_other_forms_of_masks_are_told_the_way_out(preds, way_out):
    with pytest.raises((TypeError, ValueError), match=way_out):
        F.extended_probabilistic_rand(preds, [torch.ones(2, 4, 5, dtype=torch.bool)], input_format="objects")
