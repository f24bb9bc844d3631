"""Input that would give a plausible wrong number gets a warning, wherever it is scored, and its like gets none."""

import pytest
import torch
from torch.nn.functional import avg_pool2d, one_hot
from torch.utils._python_dispatch import TorchDispatchMode

from epr_torch import AdjustedRand, ClasswiseEPR, ExtendedProbabilisticRand, InputWarning, SoftEPRLoss
from epr_torch import functional as F
from epr_torch._inputs import slips
from epr_torch._inputs.slips import given, sampling
from epr_torch._options import parse_options
from tests.scenes import blobs, scores

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")

TARGET, LOGITS = blobs(2, 20, 24), scores(2, 4, 20, 24)
BINARY = (TARGET > 1).long()
PLANES = one_hot(TARGET).movedim(-1, 1)[:, :3]
Y, X = torch.meshgrid(torch.arange(20), torch.arange(24), indexing="ij")
SOFT = (255 * avg_pool2d(((Y - 10) ** 2 + (X - 11) ** 2 < 50).float().expand(2, 1, -1, -1), 3, 1, 1)).round()[:, 0]
INSTANCES = (Y // 4 * 6 + X // 4).expand(2, -1, -1)
ONE_HOT = {"input_format": "one-hot"}


def with_void(void, dtype=torch.int64, labels=TARGET):
    return labels.index_fill(2, torch.tensor(3), void).to(dtype)


def metric(preds, target, **options):
    module = ExtendedProbabilisticRand(**options)
    for _ in range(6):
        module.update(preds, target)


def loss(preds, target, **options):
    module = SoftEPRLoss(**options or {"window": 5})
    for _ in range(6):
        module(preds, target)


METRICS = metric, F.extended_probabilistic_rand
EVERYWHERE = (*METRICS, loss, F.soft_epr_loss)
SLIPS = {
    **{
        f"{void} in {dtype}": (EVERYWHERE, LOGITS, with_void(void, dtype), {}, f"Pass ignore_index={void} ")
        for void, dtypes in {
            255: [torch.uint8, torch.int64, torch.float32, torch.bfloat16],
            250: [torch.uint8, torch.float16],
            -1: [torch.int8, torch.int64, torch.float64],
            65535: [torch.uint16, torch.uint64],
        }.items()
        for dtype in dtypes
    },
    "an unusual void": (EVERYWHERE, LOGITS, with_void(220), {}, "Pass ignore_index=220 "),
    "a second void": (EVERYWHERE, LOGITS, with_void(250).where(X > 0, 255), {"ignore_index": 255}, "Add 250 to"),
    "a void in a list": (EVERYWHERE, LOGITS, [TARGET[0], with_void(255)[1]], {}, "ignore_index=255"),
    "a void beside one logit": (EVERYWHERE[2:], LOGITS[:, :1], with_void(255, labels=BINARY), {}, "=255"),
    "a void under a threshold": (METRICS, LOGITS[:, 0], with_void(255, labels=BINARY), {"threshold": 0}, "=255"),
    "a void beside predicted labels": (METRICS, TARGET, with_void(255), {}, "ignore_index=255"),
    "no data": (METRICS, TARGET, with_void(-9999, torch.int16), {}, "ignore_index=-9999"),
    "no such channel": (EVERYWHERE, LOGITS, PLANES, {**ONE_HOT, "ignore_index": 255}, "pass ignore_index=-1"),
    "one past the channels": (
        EVERYWHERE,
        LOGITS,
        list(PLANES),
        {**ONE_HOT, "ignore_index": (0, 3)},
        "=3 names no",
    ),
    **{
        f"no vote for apart: {name}": (
            where,
            preds,
            target,
            {"balanced": True, "ignore_index": 0} | more,
            "only one",
        )
        for name, (where, preds, target, more) in {
            "two logits": (EVERYWHERE, LOGITS[:, :2], BINARY, {}),
            "bools": (METRICS, BINARY.bool(), BINARY.bool(), {}),
            "nothing found": (METRICS, 0 * BINARY, 255 * BINARY.byte(), {}),
            "a threshold": (METRICS, LOGITS[:, :1], BINARY.float(), {"threshold": 0.0}),
            "one-hot": (EVERYWHERE, LOGITS[:, :2], one_hot(BINARY).movedim(-1, 1), ONE_HOT),
            "not balanced": (METRICS, BINARY, BINARY, {"balanced": False}),
            "the foreground": (METRICS, 255 * BINARY, 255 * BINARY, {"ignore_index": 255}),
        }.items()
    },
    "a large window": (EVERYWHERE, LOGITS, TARGET, {"window": 120}, "`window` is so large that no pair fits"),
    "for one of a list": (METRICS, [TARGET[0, :9, :9]] * 2, [TARGET[0, :9, :9]] * 2, {"window": 40}, r"\(9, 9\)"),
    "a large granularity": (EVERYWHERE, LOGITS, TARGET, {"granularity": (500, 500)}, "`granularity` is so large"),
    **{
        f"logits in {dtype}": (METRICS, LOGITS[:, :1].to(dtype), BINARY, {"threshold": 0.5}, "threshold=0.0 for")
        for dtype in (torch.bfloat16, torch.float16, torch.float32)
    },
    "objects' logits": (
        METRICS,
        [LOGITS[0, :0], LOGITS[1]],
        TARGET,
        {"threshold": 0.5, "input_format": "objects"},
        "threshold=0.0 for",
    ),
    "probabilities": (METRICS, LOGITS[:, :1].sigmoid(), BINARY, {"threshold": 0.0}, "Pass threshold=0.5"),
    **{
        f"swapped {void}": (METRICS, with_void(void, dtype), TARGET, {"ignore_index": void}, "may be swapped")
        for void, dtype in ((255, torch.uint8), (255, torch.float32), (4, torch.int32), (-100, torch.int64))
    },
    **{
        f"soft edges in {dtype}": (EVERYWHERE, LOGITS[:, :2], SOFT.to(dtype), {}, "anti-aliased.*`target > 127`")
        for dtype in (torch.uint8, torch.int64, torch.float32)
    },
    "soft edges in 16 bits": (METRICS, BINARY, (257 * SOFT).to(torch.uint16), {}, "`target > 32767`"),
    "soft edges in a prediction": (METRICS, SOFT.byte(), 255 * BINARY, {}, "`preds > 127`"),
    "a letterbox": (METRICS, scores(2, 4, 16, 16), blobs(2, 48, 64), {"upsample": True}, "crop the padding"),
    "in a list": (METRICS, scores(2, 4, 16, 16), [blobs(64, 64), blobs(64, 32)], {"upsample": True}, "64, 32"),
    "panoptic": (METRICS, *[torch.stack([TARGET[0], INSTANCES[0]], -1)] * 2, {}, "panoptic form"),
}


@pytest.mark.parametrize(("where", "preds", "target", "options", "message"), SLIPS.values(), ids=SLIPS)
def test_a_slip_gets_one_warning(where, preds, target, options, message):
    for score in where:
        with pytest.warns(InputWarning, match=message) as caught:
            score(preds, target, **options)
        assert [warning.filename for warning in caught] == [__file__]


ORDINARY = {
    "instance ids beside class scores": (EVERYWHERE, LOGITS, INSTANCES, {}),
    "sparse ones": (EVERYWHERE, LOGITS, 60 * TARGET + 1, {}),
    "a low id and a high one": (EVERYWHERE, LOGITS, with_void(117, labels=BINARY), {}),
    "one image that has no void": (METRICS[1:], with_void(4)[0], TARGET[0], {"ignore_index": 4}),
    "one object": (EVERYWHERE, LOGITS, 117 * BINARY, {}),
    "one id beyond the channels": (EVERYWHERE, LOGITS, with_void(4), {}),
    "masks of 0 and 255": (EVERYWHERE, LOGITS[:, :2], 255 * BINARY.byte(), {"balanced": True}),
    "some of them of 0 and 1": (EVERYWHERE, LOGITS[:, :2], BINARY * torch.tensor([1, 255]).view(2, 1, 1), {}),
    "masks of -1 and 1": (EVERYWHERE, LOGITS[:, :2], 2 * BINARY - 1, {}),
    "a trimap": (METRICS, BINARY, torch.tensor([0, 128, 255, 0])[TARGET], {}),
    "negative names": (EVERYWHERE, LOGITS, TARGET - 2, {}),
    "-1 on both sides": (METRICS, TARGET - 1, TARGET - 1, {}),
    "several annotators": (EVERYWHERE, LOGITS, blobs(2, 3, 20, 24), {}),
    "all background": (EVERYWHERE, LOGITS[:, :2], 0 * TARGET, {"balanced": True}),
    "background and void": (EVERYWHERE, LOGITS[:, :2], 255 * BINARY, {"balanced": True, "ignore_index": 255}),
    "all unlabelled": (EVERYWHERE, LOGITS[:, :2], 0 * TARGET, {"ignore_index": 0}),
    "one class of many": (EVERYWHERE, LOGITS, BINARY, {"balanced": True, "ignore_index": 0}),
    "one object of many": (METRICS, INSTANCES, BINARY, {"ignore_index": 0}),
    "a predicted 0": (METRICS, TARGET, TARGET + 1, {"ignore_index": 0}),
    "superpixel 255": (METRICS, (Y * 24 + X).expand(2, -1, -1), TARGET, {"ignore_index": 255}),
    "a predicted mask of 255": (METRICS, 255 * BINARY, BINARY, {"ignore_index": 255}),
    "a void on both sides": (METRICS, with_void(255), with_void(255), {"ignore_index": 255}),
    "one-hot with gaps": (EVERYWHERE, LOGITS, PLANES, ONE_HOT),
    "that are ignored": (EVERYWHERE, LOGITS, PLANES, {**ONE_HOT, "ignore_index": (-1, 2)}),
    "a window that fits one axis": (EVERYWHERE, LOGITS, TARGET, {"window": 119}),
    "resized probabilities": (METRICS, 1.2 * LOGITS[:, 0].sigmoid() - 0.1, BINARY, {"threshold": 0.5}),
    "a threshold that was tuned": (METRICS, LOGITS[:, 0], BINARY, {"threshold": 0.3}),
    "a stride that is rounded": (METRICS, scores(1, 3, 7, 9), blobs(1, 97, 143), {"upsample": True}),
    "a smaller stride in depth": (
        METRICS,
        scores(1, 3, 6, 4, 4),
        blobs(1, 6, 16, 16),
        {"upsample": True, "spatial_dims": 3},
    ),
}


@pytest.mark.parametrize(("where", "preds", "target", "options"), ORDINARY.values(), ids=ORDINARY)
def test_ordinary_input_gets_none(where, preds, target, options):
    for score in where:
        score(preds, target, **options)


def test_the_window_that_warns_is_the_first_without_a_pair():
    assert F.pair_confusion(TARGET, TARGET, window=119).sum() > 0
    with pytest.warns(InputWarning):
        assert F.pair_confusion(TARGET, TARGET, window=120).sum() == 0


@pytest.mark.parametrize("module", [AdjustedRand, SoftEPRLoss])
@pytest.mark.parametrize("earlier", [1, 9])
@pytest.mark.parametrize("form", [torch.clone, list, lambda maps: maps.mT.contiguous().mT], ids=["", "list", "F"])
def test_a_late_void_is_found_in_a_sample_of_rows(module, earlier, form, monkeypatch):
    monkeypatch.setattr(sampling, "_VALUES", 100)
    score = module()
    for _ in range(earlier):
        score(LOGITS, form(TARGET))
    with pytest.warns(InputWarning, match="ignore_index=255"):
        score(LOGITS, form(with_void(255, labels=0 * TARGET)))


def test_later_batches_are_sampled_in_other_rows(monkeypatch):
    monkeypatch.setattr(sampling, "_VALUES", 100)
    for row in range(9):
        score, target = AdjustedRand(), TARGET.clone()
        target[0, row, 5] = 255
        for _ in range(4):
            score.update(LOGITS, TARGET)
        with pytest.warns(InputWarning, match="ignore_index=255"):
            [score.update(LOGITS, target) for _ in range(9)]


def test_a_first_batch_of_background_does_not_end_the_checks():
    score = ExtendedProbabilisticRand(balanced=True, ignore_index=0)
    score.update(0 * BINARY, 0 * BINARY)
    with pytest.warns(InputWarning, match="only one label"):
        score.update(BINARY, BINARY)


def test_instance_ids_once_seen_excuse_a_lone_high_one(monkeypatch):
    for many in (8, given.MANY_LABELS):
        monkeypatch.setattr(slips.labels, "MANY_LABELS", many)
        score = AdjustedRand()
        score.update(LOGITS, INSTANCES)
        assert score(LOGITS, with_void(255)) == AdjustedRand(validate_args=False)(LOGITS, with_void(255))


def test_a_void_is_refused_without_a_warning_where_the_classes_are_known():
    with pytest.raises(ValueError, match="num_classes"):
        ClasswiseEPR(4).update(LOGITS, with_void(255))


class Reads(TorchDispatchMode):
    """Lists the operators that are no views."""

    def __init__(self):
        super().__init__()
        self.operators = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        self.operators += [] if operator.is_view else [operator]
        return operator(*args, **kwargs or {})


@pytest.mark.parametrize(("where", "preds", "target", "options", "message"), SLIPS.values(), ids=SLIPS)
def test_without_validation_the_checks_read_nothing(where, preds, target, options, message, monkeypatch):
    def find(*arguments, real=slips.find):
        with Reads() as reads:
            list(real(*arguments))
        assert (reads.operators, arguments[0].memory.labels) == ([], set())
        return []

    monkeypatch.setattr(slips, "find", find)
    for score in where:
        score(preds, target, validate_args=False, **options)


@pytest.mark.parametrize(
    ("where", "ignore_index", "batches"),
    [
        ("metric", (), [*range(1, 34)]),
        ("metric", (255,), [1, 16, 32]),
        ("loss", (-100,), [1, 2, 3, 4]),
        ("loss", (255,), [1]),
    ],
)
def test_which_batches_would_wait_for_a_gpu(where, ignore_index, batches, monkeypatch):
    monkeypatch.setattr(given.Given, "device", torch.device("cuda"))
    batch = given.Given(where, LOGITS, TARGET, parse_options(ignore_index=ignore_index))
    assert slips.next_batch(batch, in_module=False) <= {"shapes", "floats"}
    assert [n for n in range(1, 34) if "watch" in slips.next_batch(batch, in_module=True)] == batches


def test_label_maps_of_a_known_form_skip_the_checks_and_others_do_not(monkeypatch):
    score = AdjustedRand()
    first = score(TARGET, INSTANCES)
    for _ in range(3):
        score.update(TARGET, INSTANCES)
    with monkeypatch.context() as patch:
        patch.setattr(slips, "find", None)
        assert score(TARGET, INSTANCES) == first
    for preds, message in (
        (TARGET[:1], "same number"),
        (TARGET + 0.5, "fractional"),
        (TARGET.to_sparse(), "dense"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            score.update(preds, INSTANCES)


PANOPTIC = torch.stack([TARGET, INSTANCES], -1)
MISLEADING = {
    "reversed axes": (blobs(5, 20, 24), blobs(24, 20, 5), {"spatial_dims": 3}, "axes' order differs"),
    "a thin volume": (blobs(2, 20, 24), blobs(24, 20, 2), {"spatial_dims": 3}, "axes' order differs"),
    "a transposed image": (LOGITS.mT, TARGET, {}, "axes' order differs"),
    "panoptic": (PANOPTIC, PANOPTIC, {}, r"panoptic form.*x\[\.\.\., 0\]"),
    "a small one": (PANOPTIC[:, :5, :4], PANOPTIC[:, :5, :4], {}, "panoptic form"),
    "a panoptic target": (LOGITS, PANOPTIC.int(), {}, "panoptic form"),
    "no detection": ([PLANES[0], None], list(PLANES), {"input_format": "objects"}, r"empty \(0, H, W\) stack"),
    "no annotation": (LOGITS, [PLANES[0], None], {"input_format": "objects"}, r"empty \(0, H, W\) stack"),
}


@pytest.mark.parametrize(("preds", "target", "options", "message"), MISLEADING.values(), ids=MISLEADING)
def test_a_refusal_names_the_real_cause(preds, target, options, message):
    is_logits = torch.is_tensor(preds) and preds.is_floating_point()
    for score in EVERYWHERE if is_logits else METRICS:
        with pytest.raises((TypeError, ValueError), match=message):
            score(preds, target, **options)
