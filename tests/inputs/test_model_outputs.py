"""What models and data sets give, handed over as it comes: it is scored rightly, or the way out is named."""

from dataclasses import make_dataclass

import pytest
import torch
from PIL import Image

import epr_torch
from epr_torch import AdjustedRand, ExtendedProbabilisticRand, InputWarning, SoftEPRLoss
from epr_torch import functional as F
from tests.scenes import blobs, scores

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")

TARGET, LOGITS = blobs(2, 20, 24), scores(2, 4, 20, 24)
APART = TARGET[0] == torch.arange(1, 4).view(3, 1, 1)
MASKS = APART.clone()
MASKS[:2, 0, 0] = True  # One shared pixel keeps them from looking one-hot.
OBJECTS = {"input_format": "objects"}

WHOLE = {
    "a dict": ({"out": LOGITS, "aux": LOGITS}, r"\['out', 'aux'\]. Pass the entry that holds the logits"),
    "a dataclass": (make_dataclass("Output", ["logits"])(LOGITS), r"Output with the keys \['logits'\]"),
    "deep supervision": ((LOGITS, LOGITS[..., ::2, ::2]), r"\(2, 4, 20, 24\), \(2, 4, 10, 12\).*whole output"),
    "an auxiliary classifier": ((LOGITS, LOGITS[..., 0, 0]), r"\(2, 4\).*whole output"),
    "no loss, and hidden states": ((None, LOGITS, (LOGITS,)), r"NoneType, \(2, 4, 20, 24\), tuple.*whole output"),
    "a PIL image": (Image.new("L", (24, 20)), "numpy.asarray"),
    "a run-length encoding": ({"size": [20, 24], "counts": "a"}, "annToMask"),
}


@pytest.mark.parametrize("module", [AdjustedRand, SoftEPRLoss])
@pytest.mark.parametrize(("output", "message"), WHOLE.values(), ids=WHOLE)
def test_a_whole_output_is_described(module, output, message):
    with pytest.raises((TypeError, ValueError), match=message):
        module()(output, TARGET)


@pytest.mark.parametrize("module", [AdjustedRand, SoftEPRLoss])
@pytest.mark.parametrize(
    ("item", "message"), [(Image.new("P", (24, 20)), "numpy.asarray"), ({"masks": MASKS}, "'masks'")]
)
def test_so_are_the_items_of_a_target(module, item, message):
    with pytest.raises(TypeError, match=message):
        module()(LOGITS, [item, item])


def test_stacked_heads_and_channel_last_colours_are_told_the_way_out():
    with pytest.raises(ValueError, match=r"deep supervision.*preds\[:, 0\]"):
        F.adjusted_rand(torch.stack([LOGITS, LOGITS], 1), TARGET)
    with pytest.raises(ValueError, match="turn colours into labels"):
        F.adjusted_rand(LOGITS, VOC_COLOURS[TARGET])


@pytest.mark.parametrize("name", sorted({*epr_torch.metrics.__all__} - {"ClasswiseEPR"}))
def test_a_reduction_is_pointed_to_the_function_that_takes_it(name):
    with pytest.raises(ValueError, match="score per image") as caught:
        getattr(epr_torch, name)(reduction="none")
    function = getattr(F, str(caught.value).partition("functional.")[2].partition("(")[0])
    assert function(LOGITS[:1], TARGET[:1], reduction="none") == getattr(epr_torch, name)()(LOGITS[:1], TARGET[:1])


UNDECLARED = {
    "masks that never overlap": (TARGET[0], APART, {}),
    "other numbers of masks": (MASKS, MASKS[:2], {}),
    "lists of masks": ([MASKS], [MASKS[:2]], {}),
    "Mask R-CNN": ([MASKS[:, None].float()], [MASKS], {"threshold": 0.5}),
    "SAM's logits": (LOGITS, TARGET, {"threshold": 0.0}),
    "nothing detected": ([MASKS[:0].float()], TARGET[:1], {}),
    "nothing annotated": (TARGET[0], MASKS[:0], {}),
}


@pytest.mark.parametrize(("preds", "target", "options"), UNDECLARED.values(), ids=UNDECLARED)
def test_refused_object_masks_are_told_of_their_format(preds, target, options):
    with pytest.raises(ValueError, match='input_format="objects"'):
        F.adjusted_rand(preds, target, **options)


VOC_COLOURS = torch.tensor([[0, 0, 0], [128, 0, 0], [0, 128, 0], [128, 128, 0]], dtype=torch.uint8)
PICTURE = MASKS.repeat(2, 3, 3).permute(1, 2, 0)
MISREAD = {
    "objects as annotators": (TARGET[0], MASKS, {}, 'mostly do not overlap.*"objects"'),
    "as 0 and 255, in a list": (TARGET, [255 * MASKS.byte(), MASKS[:1]], {}, "mostly do not overlap"),
    "as a list of masks": (TARGET[0], list(MASKS.float()), {}, "mostly do not overlap"),
    "two one-hot classes": (TARGET[0], torch.stack([APART[0], ~APART[0]]), {}, '"one-hot"'),
    "floating masks as class scores": (MASKS[None].float(), TARGET[:1], {}, "read as class scores"),
    "soft masks as class scores": (0.01 + 0.9 * MASKS[None], TARGET[:1], {}, "read as class scores"),
    "colours as annotators": (TARGET, VOC_COLOURS[TARGET].movedim(-1, 1), {}, "colour picture"),
    "cross-entropy's ignored label": (TARGET, TARGET.where(TARGET > 0, -100), {}, "ignore_index=-100"),
    "a void beside class labels": (LOGITS, TARGET.where(TARGET > 0, 255).byte(), {}, "ignore_index=255"),
    "probabilities as logits": (LOGITS[:, :1].sigmoid(), TARGET, {"threshold": 0.0}, "threshold=0.5"),
    "small channel-last logits": (scores(2, 5, 6, 7), TARGET, {"upsample": True}, "channel-last"),
    "SAM's three masks for each prompt": (
        MASKS[:, None].repeat(1, 3, 1, 1),
        MASKS.byte(),
        OBJECTS,
        "of one image",
    ),
    "lists of single masks": (list(MASKS), list(MASKS), OBJECTS, "of one image"),
    "a channel on both sides": (MASKS[:, None], MASKS[:, None], OBJECTS, "of one image"),
    "objects last, as pycocotools decodes them": (PICTURE, PICTURE, OBJECTS, "channel-last"),
    "ids in bfloat16": ((TARGET * 100).bfloat16(), TARGET, {}, "`preds`.* 256 .*as integers"),
    "ids in float16": (TARGET, (TARGET * -1000).half(), {}, "`target`.* 2,048 "),
    "ids in float32": (TARGET, TARGET * 2.0**23, {}, "16,777,216"),
}


@pytest.mark.parametrize(("preds", "target", "options", "message"), MISREAD.values(), ids=MISREAD)
def test_what_is_probably_misread_warns_once(preds, target, options, message):
    metric = AdjustedRand(**options)
    with pytest.warns(InputWarning, match=message) as caught:
        metric.update(preds, target)
    assert [warning.filename for warning in caught] == [__file__]
    metric.update(preds, target)


@pytest.mark.parametrize(("target", "message"), [(MASKS, "objects"), ((100 * TARGET[:1]).bfloat16(), "integers")])
def test_so_it_does_in_a_later_batch_a_function_and_the_loss(target, message):
    metric = ExtendedProbabilisticRand()
    metric.update(TARGET, TARGET)
    for score in (metric, F.adjusted_rand, SoftEPRLoss(window=5)):
        with pytest.warns(InputWarning, match=message):
            score(LOGITS[:1], target[None])
    AdjustedRand(validate_args=False)(LOGITS[:1], target[None])


def test_576_instances_in_bfloat16():
    ids = torch.arange(576).view(24, 24).repeat_interleave(2, 0).repeat_interleave(2, 1)
    assert ExtendedProbabilisticRand()(ids.float(), ids.half()) == 1
    with pytest.warns(InputWarning, match="may have merged"):
        assert ExtendedProbabilisticRand()(ids, ids.bfloat16()) < 1
    with pytest.warns(InputWarning, match="may have merged"):
        F.rand_index(ids, ids.bfloat16())


Y, X = torch.meshgrid(torch.arange(20), torch.arange(24), indexing="ij")
DISCS = torch.stack([(Y - 10) ** 2 + (X - x) ** 2 < r**2 for x, r in ((10, 4), (12, 5), (11, 3), (0, 0))])
ORDINARY = {
    "annotators of one object": (TARGET[0], DISCS, {}),
    "two of them": (TARGET[0], 255 * DISCS[1:3], {}),
    "only one of whom marked it": (TARGET[0], DISCS[2:], {}),
    "sparse instance maps": (TARGET[0], APART * (1 + X // 12), {}),
    "superpixels": (TARGET[0], torch.stack([Y // 4 * 6 + X // 4, Y // 5 * 6 + X // 5]), {}),
    "annotators' greys": (TARGET[0], 128 * DISCS[:3].byte(), {}),
    "annotators' high ids": (TARGET[0], (70 * blobs(3, 20, 24)).byte(), {}),
    "a foreground of 255": (LOGITS[:, :2], 255 * (TARGET > 0), {}),
    "instance ids up to 255": (LOGITS, 85 * TARGET, {}),
    "a void that is ignored": (LOGITS, TARGET.where(TARGET > 0, 255), {"ignore_index": 255}),
    "a softmax": ((9 * scores(2, 30, 20, 24)).softmax(1), TARGET, {}),
    "a sigmoid for each class": ((8 * torch.eye(4)[TARGET].movedim(-1, 1) - 4).sigmoid(), TARGET, {}),
    "declared annotators": (TARGET[0], MASKS, {"input_format": "annotators"}),
    "the highest exact id": ((256 * APART[0]).bfloat16(), TARGET[0], {}),
    "one-hot class scores": (torch.eye(4)[TARGET].movedim(-1, 1), TARGET, {}),
    "logits of zero": (0 * LOGITS, TARGET, {}),
    "a floating mask under a threshold": (APART[0].float(), TARGET[0], {"threshold": 0.0}),
    "logits of another aspect": (scores(2, 5, 8, 8), TARGET, {"upsample": True}),
    "label maps beside objects": (MASKS.repeat(2, 1, 1, 1), TARGET, OBJECTS),
}


@pytest.mark.parametrize(("preds", "target", "options"), ORDINARY.values(), ids=ORDINARY)
def test_ordinary_input_is_quiet(preds, target, options):
    assert AdjustedRand(**options)(preds, target) == F.adjusted_rand(preds, target, **options)
