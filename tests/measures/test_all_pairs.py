"""The measures that count all pairs, against the reference and against their peers."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from skimage import metrics as skimage
from sklearn import metrics as sklearn

from epr_torch import functional as F
from epr_torch._backends.contingency import Contingency, by_annotator
from epr_torch._backends.portable import contingency
from epr_torch._measures import rand
from tests import reference
from tests.scenes import blobs, random_case


def close(value):
    return pytest.approx(value, abs=3e-7, nan_ok=True)


def small_case(seed, device):
    pred, target, ignore, _ = random_case(seed)
    pred, target = pred[:12, :14], target[:, :12, :14]
    return (
        (pred, target, ignore),
        (pred.to(device), target.to(device)),
        {"ignore_index": ignore, "input_format": "annotators"},
    )


@pytest.mark.parametrize("seed", range(15))
def test_the_rand_scores_match_the_reference(backend, device, seed):
    case, inputs, options = small_case(seed, device)
    table, options = reference.confusion(*case, pairs="all"), options | {"backend": backend}
    assert F.pair_confusion(*inputs, pairs="all", **options).tolist() == [table]
    for balanced, expected in (
        (False, reference.terms(*case, pairs="all")["epr"]),
        (True, reference.balanced(table)),
    ):
        epr = F.extended_probabilistic_rand(*inputs, pairs="all", balanced=balanced, **options)
        assert epr.item() == pytest.approx(expected, abs=1e-7, nan_ok=True)
    assert F.adjusted_rand(*inputs, **options).item() == close(reference.adjusted_rand(table))
    assert F.adapted_rand_error(*inputs, **options).item() == close(reference.adapted_rand_error(table))


@pytest.mark.parametrize("seed", range(30))
def test_the_region_scores_match_the_reference(backend, device, seed):
    case, inputs, options = small_case(seed, device)
    terms = F.voi_terms(*inputs, backend=backend, **options)
    assert {name: value.item() for name, value in terms._asdict().items()} == close(reference.voi_terms(*case))
    voi = F.variation_of_information(*inputs, reduction="none", **options)
    torch.testing.assert_close(voi, terms.voi, rtol=0, atol=0, equal_nan=True)
    covering = F.segmentation_covering(*inputs, backend=backend, **options)
    assert covering.item() == pytest.approx(reference.covering(*case), abs=1e-7, nan_ok=True)


def test_a_batch_counted_at_once_as_on_an_accelerator_gives_each_maps_table():
    preds = [blobs(1, 6, 7) << 40, blobs(2, 3, 5, seed=1).byte(), blobs(1, 1, 1)]
    target = [blobs(3, 1, 6, 7, seed=2), blobs(2, 2, 3, 5, seed=3).short() - 1, torch.ones(1, 1, 1, 1).long()]
    together = by_annotator(contingency._tables(list(zip(preds, target, strict=True)), (1,)), preds, target)
    one_by_one = contingency.tables(preds, target, (1,))
    assert list(map(len, together)) == [3, 2, 1]
    np.testing.assert_equal(together, one_by_one)


@pytest.mark.parametrize("seed", range(4))
def test_they_match_scikit_learn(seed):
    pred, target = blobs(40, 50, labels=7, seed=seed), blobs(3, 40, 50, labels=5, seed=seed + 50)
    a, b = target[0].flatten(), pred.flatten()
    scores = [sklearn.rand_score(plane.flatten(), b) for plane in target]
    assert F.probabilistic_rand(pred, target, pairs="all").item() == pytest.approx(sum(scores) / 3, abs=1e-7)
    assert F.rand_index(pred, target[0]).item() == pytest.approx(scores[0], abs=1e-7)
    assert F.extended_rand_index(pred, target[0]).item() == pytest.approx(2 * scores[0] - 1, abs=1e-7)
    assert (2 * F.pair_confusion(pred, target[0], pairs="all")[0]).tolist() == sklearn.pair_confusion_matrix(
        a, b
    ).tolist()
    assert F.adjusted_rand(pred, target[0]).item() == close(sklearn.adjusted_rand_score(a, b))
    foreground = sklearn.adjusted_rand_score(a[a != 0], b[a != 0])
    assert F.adjusted_rand(pred, target[0], ignore_index=0).item() == close(foreground)


@pytest.mark.parametrize("seed", range(4))
def test_they_match_scikit_image(seed):
    pred, target = blobs(40, 50, labels=7, seed=seed), blobs(40, 50, labels=5, seed=seed + 50)
    error = skimage.adapted_rand_error(target.numpy(), pred.numpy())[0]
    assert F.adapted_rand_error(pred, target, ignore_index=0).item() == close(error)
    split, merge = skimage.variation_of_information(target.numpy(), pred.numpy())
    assert [term.item() for term in F.voi_terms(pred, target)] == close([split + merge, split, merge])


def test_singletons_on_both_sides_match():
    singletons = torch.arange(12).view(3, 4)
    assert (F.adjusted_rand(singletons, singletons), F.adapted_rand_error(singletons, singletons)) == (1, 0)


@pytest.mark.parametrize("function", [F.adjusted_rand, F.adapted_rand_error])
def test_one_pixel_has_no_score(function):
    assert function(torch.ones(1, 1), torch.ones(1, 1)).isnan()


def test_products_of_counts_at_1024_cubed():
    # Two halves against a quarter and the rest, for 20 annotators.
    quarter = 1024**3 // 4
    table = Contingency.of(*np.array([[0, 1, 1], [0, 0, 1], [quarter, quarter, 2 * quarter]], np.int64))
    votes, t = math.comb(4 * quarter, 2), 2 * math.comb(2 * quarter, 2)
    j, n11 = (
        math.comb(quarter, 2) + math.comb(3 * quarter, 2),
        2 * math.comb(quarter, 2) + math.comb(2 * quarter, 2),
    )
    chance, counts = Fraction(t * j, votes), rand.all_pairs([table] * 20)
    assert rand.adjusted_rand(*counts) == float((n11 - chance) / (Fraction(t + j, 2) - chance))
    assert rand.adapted_rand_error(*counts) == float(1 - Fraction(2 * n11, t + j))
