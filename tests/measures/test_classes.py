"""The score of each class, and the balanced map."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from torch.nn.functional import one_hot

from epr_torch import ClasswiseEPR
from epr_torch import functional as F
from tests import reference
from tests.scenes import blobs, random_case, random_volume

CASES = [*((random_case, seed) for seed in range(10)), *((random_volume, seed) for seed in range(5))]
each_case = pytest.mark.parametrize(("draw", "seed"), CASES, ids=lambda value: getattr(value, "__name__", value))


@each_case
def test_the_tables_match_the_reference_and_add_up_to_twice_the_images(backend, device, draw, seed):
    pred, target, ignore, options = draw(seed)
    options = options if seed % 5 else {"window": 2 + 3 * seed}
    expected = reference.class_confusion(pred, target, 7, ignore, **options)
    options |= {
        "ignore_index": ignore,
        "backend": backend,
        "input_format": "annotators",
        "spatial_dims": pred.ndim,
    }
    sides = pred.to(device), target.to(device)
    tables = F.class_confusion(*sides, 7, **options)
    assert (tables.dtype, tables.device.type, tables.tolist()) == (torch.int64, device.type, [expected])
    assert torch.equal(tables.sum(1), 2 * F.pair_confusion(*sides, **options))


@pytest.mark.parametrize("sides", [(7, 9), (3, 4, 5)], ids=str)
def test_over_all_pairs(backend, device, sides):
    preds, target = blobs(2, *sides, noise=0.3) << 40, blobs(2, 2, *sides, seed=1)
    options = {"pairs": "all", "ignore_index": 1, "spatial_dims": len(sides), "backend": backend}
    tables = F.class_confusion(preds.to(device), target.to(device), 5, **options)
    assert tables.tolist() == [
        reference.class_confusion(*image, 5, (1,), pairs="all") for image in zip(preds, target, strict=True)
    ]


@pytest.mark.parametrize("pairs", ["awps", "all"])
@pytest.mark.parametrize(
    ("dtype", "first"), [(torch.uint8, 252), (torch.uint16, 2**16 - 4), (torch.int32, 4996)], ids=str
)
def test_high_labels_are_their_own_classes(backend, device, dtype, first, pairs):
    pred, target = blobs(6, 7, seed=2).to(device), blobs(6, 7).to(device)
    tables = F.class_confusion(pred, (target + first).to(dtype), first + 4, pairs=pairs, backend=backend)[0]
    assert tables[first:].tolist() == reference.class_confusion(pred.cpu(), target.cpu()[None], 4, pairs=pairs)
    assert not tables[:first].any()


@pytest.mark.large
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("shape", "classes", "options"),
    [
        ((5, 2, 33, 41), 6, {"beta": 0.02}),  # several images to a group, and more partners than a byte counts
        ((1, 1, 250, 301), 700, {"granularity": (30, 50)}),  # wide indices, and one image for all threads
        ((1, 1, 40, 70, 71), 5, {"window": 3, "spatial_dims": 3}),  # several stacks of slices
    ],
)
def test_larger_inputs_match_the_portable_back_end(backend, device, request, shape, classes, options, threads):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    torch.set_num_threads(threads)
    target = blobs(*shape, labels=classes, noise=0.1).to(device)
    given = target[:, 0].roll(2, -1), target, classes
    expected = F.class_confusion(*given, ignore_index=2, backend="torch", **options)
    assert torch.equal(F.class_confusion(*given, ignore_index=2, backend=backend, **options), expected)


def test_each_image_of_a_list_or_batch_has_its_own_tables(backend, device):
    preds, target = blobs(3, 9, 12).to(device), blobs(3, 9, 12, seed=1).to(device)
    alone = torch.cat([F.class_confusion(*image, 4, backend="torch") for image in zip(preds, target, strict=True)])
    assert torch.equal(F.class_confusion(preds, target, 4, backend=backend), alone)
    assert torch.equal(F.class_confusion(list(preds), [target[0].byte(), *target[1:]], 4, backend=backend), alone)


@pytest.mark.parametrize("pairs", ["awps", "all"])
@pytest.mark.parametrize("label", [4, -1, 255, 2**32 + 1, -(2**63)])
def test_a_label_that_is_no_class(backend, device, label, pairs):
    pred, target = blobs(6, 7, seed=2), blobs(1, 6, 7)
    target[0, 0, 1] = label  # With these even steps, it is in no pair.
    options = {"pairs": pairs, "granularity": (40, 40)}
    given = pred.to(device), target.to(device), 4
    with pytest.raises(ValueError, match=f"label {label}, .*num_classes=4.*ignore_index={label}"):
        F.class_confusion(*given, backend=backend, **options)
    target[0, 2, 2:5] = label
    given = pred.to(device), target.to(device), 4
    unchecked = F.class_confusion(*given, backend=backend, validate_args=False, **options)
    assert unchecked.tolist() == [reference.class_confusion(pred, target, 4, **options)]
    ignored = F.class_confusion(*given, backend=backend, ignore_index=label, **options)
    assert ignored.tolist() == [reference.class_confusion(pred, target, 4, (label,), **options)]


@pytest.mark.parametrize("pairs", ["awps", "all"])
def test_nan_and_a_label_that_is_no_class_are_told_apart(backend, device, pairs):
    metric, target = ClasswiseEPR(4, pairs=pairs, backend=backend).to(device), blobs(1, 4, 5).to(device)
    logits = one_hot(target, 4).movedim(-1, 1).float()
    with pytest.raises(ValueError, match="the label 4"):
        metric.update(logits, target + 1)
    with pytest.raises(ValueError, match="`preds` holds NaN"):
        metric.update(logits.where(logits == 0, torch.nan), target)
    assert (metric.images, metric.total.sum()) == (0, 0)


def test_the_classes_of_masks():
    pred, target = blobs(1, 9, 12, seed=2), blobs(1, 9, 12)
    masks, expected = one_hot(target, 4).movedim(-1, 1), F.class_confusion(pred, target, 4)
    assert torch.equal(F.class_confusion(pred, masks, 4, input_format="one-hot"), expected)
    assert torch.equal(F.class_confusion([pred[0]], [masks[0, 1:]], 4, input_format="objects"), expected)
    with pytest.raises(ValueError, match=r"pixels in no class.*ignore_index=-1"):
        F.class_confusion(pred, masks[:, :3], 4, input_format="one-hot")
    labelled = F.class_confusion(pred, masks[:, :3], 4, input_format="one-hot", ignore_index=-1)
    assert torch.equal(labelled, F.class_confusion(pred, target, 4, ignore_index=3))


def test_rates_without_votes():
    # Class 0 is one region, cut in two. Classes 1 and 2 are single pixels, merged. Class 3 is absent.
    preds, target = (
        [torch.tensor([[0, 0, 1]]), torch.tensor([[5, 5]])],
        [torch.tensor([[0, 0, 0]]), torch.tensor([[1, 2]])],
    )
    nan = math.nan
    expected = {"epr": [-1 / 3, -1, -1, nan], "merge": [nan, 1, 1, nan], "split": [2 / 3, nan, nan, nan]}
    for average in ("none", None):
        found = ClasswiseEPR(4, average=average, pairs="all", return_terms=True)(preds, target)
        torch.testing.assert_close(
            found, {name: torch.tensor(row) for name, row in expected.items()}, equal_nan=True
        )
    macro = ClasswiseEPR(4, pairs="all", return_terms=True)(preds, target)
    assert {name: value.item() for name, value in macro.items()} == pytest.approx(
        {"epr": -7 / 9, "merge": 1, "split": 2 / 3}
    )
    assert F.classwise_epr([], [], 4).isnan()
    assert F.class_confusion([], [], 4).shape == (0, 4, 2, 2)


def test_tables_are_added_over_the_images_before_they_are_divided():
    preds, target = blobs(3, 9, 12, noise=0.2), blobs(3, 9, 12, seed=1)
    tables = np.sum(
        [reference.class_confusion(pred, one[None], 4) for pred, one in zip(preds, target, strict=True)], 0
    )
    expected = list(map(reference.balanced, tables.tolist()))
    assert F.classwise_epr(preds, target, 4, average=None).tolist() == pytest.approx(expected)
    assert F.classwise_epr(preds, target, 9).item() == pytest.approx(np.mean(expected))


@pytest.mark.parametrize(
    "options", [{"num_classes": n} for n in (0, 2**20 + 1, None, 2.0, True)] + [{"average": "micro"}], ids=str
)
def test_options_are_checked(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        ClasswiseEPR(**{"num_classes": 3} | options)


@pytest.mark.large
def test_the_known_values_on_camvid(data, backend, device):
    pred, target = (np.array(Image.open(data / f"camvid/valannot/0016E5_0{n}.png")) for n in (7961, 7959))
    given, options = (
        (torch.tensor(pred, device=device), torch.tensor(target, device=device), 11),
        {"ignore_index": 11, "backend": backend},
    )
    assert F.class_confusion(*given, **options)[0, 2:4].tolist() == [
        [[28023, 6255], [718, 298]],
        [[862889, 36025], [85970, 2794778]],
    ]
    assert F.classwise_epr(*given, **options).item() == pytest.approx(0.686100013, abs=6e-8)


@each_case
def test_the_balanced_map(any_device, draw, seed):
    pred, target, ignore, options = draw(seed)
    target = target if seed else 0 * target  # without a vote for "apart"
    expected = reference.balanced_disagreement(pred, target, ignore, **options)
    options |= {"ignore_index": ignore, "input_format": "annotators", "spatial_dims": pred.ndim, "balanced": True}
    sides = pred.to(any_device), target.to(any_device)
    maps = F.disagreement_map(*sides, **options)
    torch.testing.assert_close(maps.cpu(), expected[None].float(), rtol=1e-6, atol=0)
    score = F.extended_probabilistic_rand(*sides, **options).nan_to_num(1)
    assert 1 - 2 * maps.sum().item() == pytest.approx(score.item(), abs=1e-6)
