"""`stats.paired_difference`."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from epr_torch.stats import _bootstrap, paired_difference

A, B = np.random.default_rng(0).uniform(size=(2, 40))


@pytest.mark.parametrize(("images", "confidence"), [(6, 0.95), (40, 0.95), (40, 0.8)])
def test_it_is_close_to_the_paired_t_interval(images, confidence):
    a, b = A[:images], B[:images]
    found = paired_difference(a, b, confidence=confidence)
    low, high = stats.ttest_rel(a, b).confidence_interval(confidence)
    assert (found.low, found.high) == pytest.approx((low, high), abs=0.06 * (high - low))
    assert (found.mean, found.wins, found.losses) == (pytest.approx((a - b).mean()), sum(a > b), sum(a < b))
    assert [type(value) for value in found] == [float, float, float, int, int]


def coverage(sizes, grouped=True):
    """How often the interval holds the true difference of 0, if the images of a group share most of theirs."""
    random, groups = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    hits = []
    for seed in range(300):
        a = random.normal(size=len(sizes))[groups] + 0.5 * random.normal(size=len(groups))
        found = paired_difference(a, 0 * a, groups=groups if grouped else None, seed=seed)
        hits.append(found.low <= 0 <= found.high)
    return np.mean(hits)


@pytest.fixture
def few_resamples(monkeypatch):
    monkeypatch.setattr(_bootstrap, "RESAMPLES", 300)


@pytest.mark.usefixtures("few_resamples")
@pytest.mark.parametrize("sizes", [[1] * 5, [1] * 50, [8] * 6, [2, 3, 5, 8, 8, 12, 20, 30]], ids=len)
def test_it_covers_as_it_claims(sizes):
    assert 0.92 <= coverage(sizes) <= 0.98


@pytest.mark.usefixtures("few_resamples")
def test_frames_of_few_videos_need_their_groups():
    assert coverage([8] * 6, grouped=False) < 0.7


def test_the_seed_fixes_the_interval():
    assert paired_difference(A, B) == paired_difference(A, B) != paired_difference(A, B, seed=1)


def test_repeating_each_image_in_its_group_changes_nothing():
    repeated = paired_difference(np.tile(A, 3), np.tile(B, 3), groups=[f"video {i}" for i in range(40)] * 3)
    assert repeated[:3] == pytest.approx(paired_difference(A, B)[:3])


def test_nan_on_either_side_leaves_the_image_out():
    groups = np.arange(40) // 4
    found = paired_difference([math.nan, 1, *A], [1, math.nan, *B], groups=[77, 3, *groups])
    assert found == paired_difference(A, B, groups=groups)


@pytest.mark.filterwarnings("error")
def test_too_few_images_or_groups_have_no_interval():
    for found in paired_difference(A[:4], B[:4]), paired_difference(A, B, groups=np.arange(40) % 4):
        assert np.isnan(found[:3]).tolist() == [False, True, True]
    np.testing.assert_equal(paired_difference([], []), (math.nan, math.nan, math.nan, 0, 0))


@pytest.mark.filterwarnings("error")
def test_a_model_ties_with_itself():
    assert paired_difference(A, A) == (0, 0, 0, 0, 0)


def test_tensors_and_lists_of_them():
    a, groups = torch.tensor(A).bfloat16().requires_grad_(), torch.arange(40) // 2
    expected = paired_difference(a.tolist(), B, groups=groups.tolist())
    assert paired_difference(a, B, groups=groups) == paired_difference(list(a), B, groups=list(groups)) == expected


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"a": A[:3]}, "got 3 and 40"),
        ({"a": torch.tensor(0.5)}, 'reduction="none"'),
        ({"a": 0.5}, "got float"),
        ({"b": [torch.ones(8), torch.ones(3)]}, "torch.cat"),
        ({"b": B[:, None]}, r"shape \(40, 1\)"),
        ({"b": B + math.inf}, "infinite"),
        ({"groups": [1, 2]}, "each of the 40"),
        ({"groups": A * math.nan}, "None or NaN"),
        ({"confidence": 95}, "such as 0.95"),
    ],
)
def test_refusals(given, cause):
    with pytest.raises(ValueError, match=cause):
        paired_difference(**{"a": A, "b": B} | given)
