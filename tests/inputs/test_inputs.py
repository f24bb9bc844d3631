"""What is accepted, and what is refused with a way out."""

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot

from epr_torch import ExtendedProbabilisticRand, SoftEPRLoss, awps
from epr_torch import functional as F
from tests import reference
from tests.scenes import blobs, scores

PREDS, TARGET = blobs(2, 8, 10), blobs(2, 8, 10, seed=1)
NAN = float("nan")


def planes(labels, classes=4):
    return one_hot(labels, classes).movedim(-1, 1)


def epr(preds, target, **options):
    return F.extended_probabilistic_rand(preds, target, reduction="none", **options).tolist()


def expected(preds=PREDS, target=TARGET, ignore=()):
    values = [reference.terms(a, b.view(-1, *a.shape), ignore)["epr"] for a, b in zip(preds, target, strict=True)]
    return pytest.approx(values, abs=1e-7)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "a channel axis": lambda labels: labels[:, None],
    "whole floats": lambda labels: labels.half(),
    "a list": list,
    "a tuple of arrays": lambda labels: tuple(labels.numpy()),
    "big-endian": lambda labels: labels.numpy().astype(">u2"),
    "read-only": lambda labels: read_only(labels.numpy()),
    "negative strides": lambda labels: labels.flip(1).numpy()[:, ::-1],
    "Fortran order": lambda labels: np.asfortranarray(labels.numpy()),
    "C's unsigned long long": lambda labels: labels.numpy().astype(np.ulonglong),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_labels(form):
    assert epr(form(PREDS), TARGET) == epr(PREDS, form(TARGET)) == expected()


@pytest.mark.filterwarnings("ignore:.*leaves only one label")
def test_bools_whatever_byte_stands_for_true():
    target = ((TARGET > 1).numpy() * np.uint8(255)).view(bool)  # as Pillow makes them
    assert epr(PREDS > 0, target, ignore_index=1) == expected(PREDS > 0, TARGET > 1, (1,))


@pytest.mark.parametrize(
    "form", [lambda t: t, list, lambda t: t[None], lambda t: [t], lambda t: [t[0], t[1].float()]]
)
def test_one_prediction_takes_the_whole_target_as_its_annotators(form):
    assert epr(PREDS[0], form(TARGET)) == expected(PREDS[:1], TARGET[None])


@pytest.mark.parametrize("classes", [2, 19, 255, 256])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_scores_give_their_argmax_with_ties_and_infinities(any_device, classes, dtype, layout):
    logits = scores(2, classes, 8, 10).round().to(dtype)
    logits[0, :, 0], logits[1, 1, :2] = -torch.inf, torch.inf
    assert epr(logits.to(any_device, memory_format=layout), TARGET.to(any_device)) == expected(logits.argmax(1))


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int64, torch.float32])
def test_one_hot(dtype):
    preds, target = planes(PREDS).to(dtype), planes(TARGET).to(dtype)
    for pair in [(preds, target), (PREDS, target), (preds, TARGET), (list(PREDS), list(target))]:
        assert epr(*pair, input_format="one-hot") == expected()
    assert epr(planes(PREDS) * 3.5 - 1, target, input_format="one-hot") == expected()
    assert epr(preds[:, :3], target[:, :3], input_format="one-hot") == expected()
    assert epr(preds, target, input_format="one-hot", ignore_index=2) == expected(ignore=(2,))
    assert epr(preds[:, :1], target[:, :1], input_format="one-hot") == expected(PREDS == 0, TARGET == 0)


@pytest.mark.parametrize("dtype", [torch.bool, torch.uint8, torch.int8, torch.uint16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("classes", [3, 300])
def test_minus_one_names_the_pixels_in_no_class(dtype, classes):
    labels = torch.tensor([classes - 1, min(255, classes - 2), 0, classes])[TARGET]
    masks = planes(labels, classes + 1)[:, :-1].to(dtype)
    assert epr(PREDS, masks, input_format="one-hot", ignore_index=-1) == expected(ignore=(3,))
    assert epr(PREDS, masks, input_format="one-hot", ignore_index=classes - 1) == expected(ignore=(0,))
    logits = scores(2, 5, 8, 10)
    loss = SoftEPRLoss(input_format="one-hot", ignore_index=-1)(logits, masks)
    assert loss == SoftEPRLoss(ignore_index=3)(logits, TARGET)


def test_binary_annotators():
    agreeing = torch.stack([TARGET > 0, TARGET > 1, TARGET > 2], dim=1)
    assert epr(PREDS, agreeing) == expected(target=agreeing)
    # They share a core, and each adds a part of their own.
    wider = 255 * torch.stack([(TARGET == 0) | (label == TARGET) for label in (1, 2, 3)], dim=1)
    assert epr(PREDS, wider) == expected(target=wider)
    lonely = agreeing & torch.tensor([True, False, False])[:, None, None]
    assert epr(PREDS, lonely) == expected(target=lonely)
    disjoint = planes(TARGET).contiguous()
    assert epr(planes(PREDS).float(), disjoint, input_format="annotators") == expected(target=disjoint)


def with_value(tensor, value):
    tensor = tensor.float()
    tensor.view(-1)[-3] = value
    return tensor


ONE_HOT = {"input_format": "one-hot"}
VOID = planes(TARGET).masked_fill(TARGET[:, None] == 0, 255)
REFUSED = {
    "the same 4-D shape": (scores(2, 4, 8, 10), blobs(2, 4, 8, 10), {}, r"\(2, 4, 8, 10\).*input_format"),
    "the same shape, in a list": (scores(2, 4, 8, 10), list(blobs(2, 4, 8, 10)), {}, "input_format"),
    "undeclared one-hot": (PREDS, planes(TARGET), {}, "looks one-hot"),
    "one-hot without a background": (PREDS, planes(TARGET)[:, 1:].float(), {}, "looks one-hot"),
    "one-hot with ignored voids": (PREDS, VOID, {"ignore_index": 255}, "looks one-hot"),
    "one-hot with other voids": (PREDS, VOID, {}, "looks one-hot"),
    "one-hot as 0 and 255": (PREDS, planes(TARGET).byte() * 255, {}, "looks one-hot"),
    "float8": (scores(2, 3, 8, 10).to(torch.float8_e5m2), TARGET, {}, "16 to 64 bits"),
    "one-hot in a list": (PREDS, list(planes(TARGET)), {}, "looks one-hot"),
    "a volume": (blobs(2, 3, 8, 10), TARGET, {}, "spatial_dims=3"),
    "five axes": (scores(2, 3, 4, 8, 10), TARGET, {}, "spatial_dims=3"),
    "one axis": (PREDS[0, 0], TARGET[0, 0], {}, "rand_index"),
    "no channel": (scores(2, 0, 8, 10), TARGET, {}, "at least one channel"),
    "no annotator": (PREDS, TARGET[:, None][:, :0], {}, "one annotator"),
    "no pixel": (PREDS[:, :0], TARGET[:, :0], {}, "one pixel"),
    "one channel of scores": (scores(2, 1, 8, 10), TARGET, {}, "threshold=0.0"),
    "batches in a list": ([scores(2, 3, 8, 10)], TARGET[:1], {}, "torch.cat"),
    "a fractional target": (PREDS, with_value(TARGET, 0.5), {}, "fractional"),
    "an infinite label": (PREDS, with_value(TARGET, torch.inf), {}, "infinite"),
    "a label past int64": (with_value(PREDS, 1e30), TARGET, {}, "64-bit"),
    "NaN in labels": (with_value(PREDS, NAN), TARGET, {}, "`preds` holds NaN"),
    "NaN in scores": (with_value(scores(2, 3, 8, 10), NAN), TARGET, {}, "`preds` holds NaN"),
    "NaN in the target": (PREDS, with_value(TARGET, NAN), {}, "`target` holds NaN"),
    "other sizes": (PREDS, TARGET[..., :9], {}, r"\(2, 8, 10\) and \(2, 8, 9\)"),
    "other sizes in a list": (PREDS, [TARGET[0], TARGET[1].T], {}, "for image 1"),
    "other lengths": (PREDS[:1], TARGET, {}, "same number of images"),
    "a target without a batch axis": (PREDS[:1], TARGET[0], {}, r"target\[None\]"),
    "other devices": (PREDS.to("meta"), TARGET, {}, "cpu and meta"),
    "a multilabel target": (PREDS, blobs(2, 3, 8, 10, labels=2), ONE_HOT, "Multilabel"),
    "multilabel floats": (blobs(2, 3, 8, 10, labels=2).float(), planes(TARGET), ONE_HOT, "Multilabel"),
    "one-hot that is not binary": (PREDS, VOID, ONE_HOT, "only 0 and 1"),
    "one-hot without a batch axis": (planes(PREDS)[0], planes(TARGET)[0], ONE_HOT, "batch axis"),
    "nested lists": (PREDS.tolist(), TARGET, {}, "tensor or a NumPy array"),
    "strings": (PREDS.numpy().astype(str), TARGET, {}, "dtype"),
    "complex numbers": (PREDS.cfloat(), TARGET, {}, "integers, bools or floats"),
    "a masked array": (PREDS, np.ma.masked_equal(TARGET.numpy(), 0), {}, "ignore_index"),
}


@pytest.mark.parametrize(("preds", "target", "options", "message"), REFUSED.values(), ids=REFUSED)
def test_refused_input_names_the_cause_and_loses_nothing(preds, target, options, message):
    metric = ExtendedProbabilisticRand(**options)
    before = metric(PREDS, TARGET[:, None].bool())
    for call in (metric.update, metric, lambda *inputs: epr(*inputs, **options)):
        with pytest.raises((ValueError, TypeError), match=message):
            call(preds, target)
    assert metric.compute() == before
    assert metric.update_count == 1


def test_validate_args_skips_only_the_checks_on_values():
    disjoint = planes(TARGET).contiguous()
    assert epr(PREDS, disjoint, validate_args=False) == expected(target=disjoint)
    with pytest.raises(ValueError, match="height and width"):
        epr(PREDS, TARGET[..., :9], validate_args=False)


@pytest.mark.parametrize(
    "options",
    [
        *({"alpha": value} for value in (0, -1, NAN, torch.inf, "0.5", True)),
        *({"beta": value} for value in (0, 0.55, 0.005)),
        *({"granularity": value} for value in (8, (8,), (8, 0), (8, NAN), "ab", (8, 1e12), torch.ones(2, 2))),
        *({"ignore_index": value} for value in (2.5, "255", [1, None])),
        {"regions": "pieces"},
        {"input_format": "onehot"},
        {"backend": "cuda"},
        {"validate_args": "no"},
    ],
    ids=str,
)
def test_bad_options_are_refused_by_name(options):
    for make in (ExtendedProbabilisticRand, SoftEPRLoss, lambda **given: epr(PREDS, TARGET, **given)):
        with pytest.raises(ValueError, match=next(iter(options))):
            make(**options)


def test_options_that_do_not_go_together():
    with pytest.raises(ValueError, match="return_terms"):
        ExtendedProbabilisticRand(pairs="all", return_terms=True)
    with pytest.raises(ValueError, match="reduction"):
        F.extended_probabilistic_rand(PREDS, TARGET, reduction="sum")


def test_options_from_arrays_and_tensors():
    size = awps.measure_granularity(TARGET[0], ignore_index=np.uint8(1))[0]
    options = {"granularity": size, "ignore_index": torch.tensor([1]), "alpha": np.float64(0.55)}
    assert epr(PREDS[0], TARGET[0], **options) == expected(PREDS[:1], TARGET[:1], (1,))


def test_the_finest_grid_is_allowed_despite_rounding():
    assert 0.57 / 0.0057 > 100 or 0.07 / 0.0007 > 100
    for alpha, beta in ((0.57, 0.0057), (0.07, 0.0007)):
        even, odd = awps.offsets((10_000, 10_000), alpha=alpha, beta=beta)
        assert (len(even), len(odd)) == (100 * 100 - 1, 99 * 99)


def test_changing_returned_offsets_changes_no_later_result():
    awps.offsets((10, 10))[0].zero_()
    assert awps.offsets((10, 10))[0][0].tolist() == [0, 1]


def test_rand_index_inputs():
    assert F.rand_index(blobs(2, 3, 4, 5).numpy(), blobs(2, 3, 4, 5).float()) == 1
    assert F.rand_index([4], [4]).isnan()
    assert F.extended_rand_index([], []).isnan()
    with pytest.raises(ValueError, match=r"\(2, 8, 10\).*\(160,\)"):
        F.rand_index(PREDS, TARGET.flatten())
    with pytest.raises(ValueError, match="fractional"):
        F.rand_index([0.5, 1], [0, 1])
