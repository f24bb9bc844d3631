"""Input that tends to break metrics, on every back end."""

import math

import pytest
import torch

from epr_torch import ExtendedProbabilisticRand, awps
from epr_torch import functional as F
from tests import reference
from tests.scenes import blobs

COARSE = {"alpha": 0.6, "beta": 0.2}


@pytest.fixture
def check(backend, device):
    """Assert that both of a back end's kernels give the reference's values for one image."""

    def check(pred, target, ignore=(), expected=None, **options):
        expected = expected or reference.terms(pred, target, ignore, **options)
        inputs = pred.to(device), target.to(device)
        options |= {"backend": backend, "ignore_index": ignore, "input_format": "annotators"}
        terms = {name: value.item() for name, value in F.epr_terms(*inputs, **options)._asdict().items()}
        assert terms == pytest.approx(expected, abs=1e-7, nan_ok=True)
        epr = F.extended_probabilistic_rand(*inputs, **options)
        assert epr.item() == pytest.approx(expected["epr"], abs=1e-7, nan_ok=True)
        assert (epr.dtype, epr.device.type) == (torch.float32, device.type)

    return check


def test_batching_and_order_leave_the_same_bits(backend, device):
    preds, target = blobs(5, 9, 12).to(device), blobs(5, 2, 9, 12, seed=1).to(device)
    target[1, :, :, 5:] = 9  # another geometry
    target[3] = 0  # no score
    options = {"backend": backend, "ignore_index": 0}
    expected = F.extended_probabilistic_rand(preds, target, **options)
    each = [reference.terms(a, b, (0,))["epr"] for a, b in zip(preds, target, strict=True)]
    assert expected.item() == pytest.approx(torch.tensor(each).nanmean().item())
    for batches in ([[0, 1, 2, 3, 4]], [[0, 1], [2, 3, 4]], [[4], [2], [0], [3], [1]]):
        updated, called = (ExtendedProbabilisticRand(**options).to(device) for _ in range(2))
        for batch in batches:
            updated.update(preds[batch], target[batch])
            called(list(preds[batch]), list(target[batch]))
        assert updated.compute() == called.compute() == expected


def test_a_list_of_sizes_dtypes_and_annotator_counts(backend, device):
    preds = [blobs(7, 9), blobs(12, 5, seed=1).short(), blobs(1, 1)]
    target = [blobs(3, 7, 9, seed=2).byte(), blobs(12, 5, seed=3) - 1, blobs(2, 1, 1)]
    expected = [reference.terms(a, b.view(-1, *a.shape), (-1,))["epr"] for a, b in zip(preds, target, strict=True)]
    preds, target = ([image.to(device) for image in side] for side in (preds, target))
    scores = F.extended_probabilistic_rand(preds, target, ignore_index=-1, backend=backend, reduction="none")
    assert scores.tolist() == pytest.approx(expected, nan_ok=True)
    assert [tuple(m.shape) for m in F.disagreement_map(preds, target, backend=backend)] == [
        (2, *p.shape) for p in preds
    ]


@pytest.mark.large
def test_nothing_overflows_at_4096_squared(backend, device):
    size, cut, true_cut = 4096, 1000, 2048
    columns = torch.arange(size, device=device).expand(size, size)
    pred, target = columns >= cut, (columns >= true_cut).expand(4, size, size)
    # Both maps are constant down each column, so the pairs can be counted row by row.
    agreement = pairs = 0
    for parity in (0, 1):
        for dx in reference.axis_offsets(true_cut, beta=0.05)[parity:]:
            dys = reference.axis_offsets(size, beta=0.05)[1 if parity or dx == 0 else 0 :]
            rows = sum(len(range(parity, size - dy, 2)) for dy in dys)
            for x in range(parity, size, 2):
                if 0 <= (q := x - dx if parity else x + dx) < size:
                    same = ((x >= cut) == (q >= cut)) == ((x >= true_cut) == (q >= true_cut))
                    agreement, pairs = agreement + (rows if same else -rows), pairs + rows
    terms = F.epr_terms(pred, target, beta=0.05, backend=backend)
    assert terms.num_pairs.item() == pairs > 2**31 / 4  # so the votes are past int32
    assert terms.epr == F.extended_probabilistic_rand(pred, target, beta=0.05, backend=backend)
    assert terms.epr.item() == pytest.approx(agreement / pairs, abs=6e-8)


def test_nothing_overflows_at_4096_squared_with_all_pairs(any_device):
    columns = torch.arange(4096, device=any_device).expand(4096, 4096)
    left, middle, right = 4096 * 1000, 4096 * 1048, 4096 * 2048
    expected = 1 - 2 * (left * middle + middle * right) / math.comb(4096**2, 2)
    epr = F.extended_probabilistic_rand(columns >= 1000, columns >= 2048, pairs="all")
    assert epr.item() == pytest.approx(expected, abs=6e-8)


@pytest.mark.parametrize("name", ["uint8", "int8", "int16", "uint16", "int32", "uint32", "int64", "uint64"])
def test_the_extreme_labels_of_each_dtype_are_like_any_other(check, name):
    dtype = getattr(torch, name)
    info = torch.iinfo(dtype)
    ids = [0, info.max, info.min or 1, info.max - 1]
    pred, target = blobs(8, 11), blobs(2, 8, 11, seed=1)
    renamed = [
        torch.tensor([ids[i] for i in side.flatten()], dtype=dtype).view(side.shape) for side in (pred, target)
    ]
    check(*renamed, expected=reference.terms(pred, target))
    check(*renamed, ignore=(info.max,), expected=reference.terms(pred, target, (1,)))
    connected = reference.granularity_of(target, (1,), "connected")
    measured = awps.measure_granularity(renamed[1][None], regions="connected", ignore_index=info.max)
    assert measured[0].tolist() == pytest.approx(connected)
    covering = F.segmentation_covering(*renamed, ignore_index=info.max)
    assert covering.item() == pytest.approx(reference.covering(pred, target, (1,)))


@pytest.mark.parametrize("labels", [255, 256, 257, 300, pytest.param(70_000, marks=pytest.mark.large)])
def test_many_labels(check, labels):
    side = math.isqrt(labels) + 2
    many = (torch.arange(side * side) % labels).view(side, side)
    few = blobs(side, side)
    # With labels 256 or 65,536 apart as partners, an index that wrapped around would show.
    step = divmod(256 if labels < 1000 else 65_536, side)
    options = {"granularity": (2 * step[0], 2 * max(step[1], 1)), "alpha": 0.9, "beta": 0.5}
    check(many, few[None], **options)
    check(few, torch.stack([few.T, many]), ignore=(3,), **options)
    check(many.T, many[None])


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.int64])
@pytest.mark.parametrize(
    "ids", [(0, 254), (0, 255), (1, 257), (0, -1), (255, -1), (127, 128), (0, 2**14)], ids=str
)
def test_predicted_labels_around_the_limits_of_a_byte(check, ids, dtype):
    ids, target = torch.tensor(ids).to(dtype), blobs(1, 2, 70, seed=1)
    for columns in (slice(10, 40), slice(66, 69)):  # inside a CPU vector, and after the last
        pred = ids[0].repeat(2, 70)
        pred[:, columns] = ids[1]
        check(pred, target, granularity=(2, 100), **COARSE)


def test_large_and_negative_ids_with_deterministic_algorithms(check):
    pred, target = blobs(9, 10), blobs(2, 9, 10, seed=1)
    ids = torch.tensor([0, -7, 90_000_000, 2**40])
    torch.use_deterministic_algorithms(True)
    try:
        check(ids[pred], ids[target], expected=reference.terms(pred, target))
        assert F.rand_index(ids[pred], ids[target[0]]) == F.rand_index(pred, target[0])
    finally:
        torch.use_deterministic_algorithms(False)


def test_every_pixel_its_own_label_needs_no_dense_table(any_device):
    labels = torch.arange(700 * 700, device=any_device).view(700, 700)  # a dense table would take 2 TB
    assert F.extended_probabilistic_rand(labels, labels.T, pairs="all") == 1
    assert F.variation_of_information(labels, labels // 2) == 1


def test_the_prediction_at_an_ignored_pixel_has_no_effect(check):
    pred, target = blobs(10, 9), blobs(1, 10, 9, seed=1)
    assert (target == 2).any()
    check(pred.masked_fill(target[0] == 2, 77), target, (2,), expected=reference.terms(pred, target, (2,)))


def test_ignore_index_applies_to_the_target_alone(check):
    check(blobs(10, 9), blobs(1, 10, 9, seed=1) + 10, ignore=(0, 1, 2, 3))


@pytest.mark.parametrize("ignore", [-100, -1, 511, 2**70])
def test_an_ignore_index_outside_the_dtype_matches_nothing(check, ignore):
    target = torch.tensor([0, 156, 255], dtype=torch.uint8)[blobs(1, 8, 8, labels=3)]
    check(blobs(8, 8, seed=1), target, ignore=(ignore,))


def test_many_ignored_labels(check):
    check(blobs(8, 8), blobs(1, 8, 8, seed=1) * 150, ignore=tuple(range(1, 301)))


@pytest.mark.parametrize("annotators", [127, 128, 260])
def test_more_annotators_than_a_byte_can_count(check, annotators):
    target = blobs(4, 6).repeat(annotators, 1, 1)
    target[0] = blobs(4, 6, seed=1)
    check(blobs(4, 6, seed=2), target, granularity=(4, 6))


@pytest.mark.large
def test_more_offsets_than_a_byte_can_count(check):
    options = {"granularity": (20, 24), "alpha": 1, "beta": 0.01}
    check(torch.arange(20 * 24).view(20, 24), torch.zeros(2, 20, 24, dtype=torch.int64), **options)
    check(blobs(20, 24), blobs(2, 20, 24, seed=1), ignore=(1,), **options)


@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 1), (1, 33), (33, 1), (2, 2), (2, 128), (3, 129)])
def test_tiny_and_thin_images(check, shape):
    check(blobs(*shape), blobs(2, *shape, seed=1), **COARSE)


def test_a_window_larger_than_the_image(check):
    check(blobs(6, 7), blobs(1, 6, 7, seed=1), granularity=(1e9, 30))
    check(blobs(6, 7), blobs(1, 6, 7, seed=1), granularity=(1e9, 1e9))


def test_an_annotator_who_ignored_everything_is_left_out(check):
    pred, target = blobs(8, 9), blobs(1, 8, 9, seed=1)
    check(pred, torch.cat([target, torch.full_like(target, 255)]), (255,), expected=reference.terms(pred, target))


def test_everything_ignored(check):
    target = torch.full((1, 5, 5), 255)
    check(blobs(5, 5), target, ignore=(255,))
    assert awps.measure_granularity(target, ignore_index=255).isnan().all()
    assert F.disagreement_map(blobs(5, 5), target, ignore_index=255).count_nonzero() == 0


@pytest.mark.parametrize("empty", [torch.zeros(0, 4, 4, dtype=torch.int64), []], ids=["tensor", "list"])
@pytest.mark.parametrize("pairs", ["awps", "all"])
def test_an_empty_batch(empty, pairs):
    assert F.extended_probabilistic_rand(empty, empty, pairs=pairs).isnan()
    assert F.probabilistic_rand(empty, empty, pairs=pairs, reduction="none").shape == (0,)
    assert {value.shape for value in F.epr_terms(empty, empty)} == {(0,)}
    assert len(F.disagreement_map(empty, empty)) == len(awps.measure_granularity(empty)) == 0
    metric = ExtendedProbabilisticRand(pairs=pairs)
    assert metric(empty, empty).isnan()
    metric.update(blobs(4, 4), blobs(4, 4))
    assert metric.compute() == 1


def test_any_strides_and_inputs_stay_as_they_were(backend, device):
    preds, target = blobs(2, 20, 9).to(device), blobs(1, 2, 10, 18, seed=1).to(device)
    before = preds.clone(), target.clone()
    views = preds[:, 1::2], target[..., 1::2].expand(2, -1, -1, -1)
    for a, b in (views, [view.transpose(-1, -2) for view in views]):
        expected = F.epr_terms(a.contiguous(), b.contiguous(), backend=backend, ignore_index=1)
        assert all(map(torch.equal, F.epr_terms(a, b, backend=backend, ignore_index=1), expected))
    assert all(map(torch.equal, before, (preds, target)))
