"""Balanced EPR has a zero that plain EPR lacks."""

import pytest
import torch

from epr_torch import ExtendedProbabilisticRand, ProbabilisticRand
from epr_torch import functional as F
from epr_torch._backends.ratios import fixed_scores
from epr_torch._measures import rand
from tests.scenes import blobs

TARGET = blobs(2, 60, 80, noise=0)
pytestmark = pytest.mark.filterwarnings("error")


def balanced(pred, target=TARGET, **options):
    return F.extended_probabilistic_rand(pred, target, balanced=True, **options)


@pytest.mark.parametrize("pairs", ["awps", "all"])
def test_one_region_and_singletons_score_exactly_zero(pairs):
    singletons = torch.arange(60 * 80).view(60, 80)
    assert balanced(singletons, pairs=pairs) == balanced(0 * singletons, pairs=pairs) == 0
    assert F.extended_probabilistic_rand(singletons, TARGET, pairs=pairs).abs() > 0.05


@pytest.mark.parametrize("pairs", ["awps", "all"])
def test_noise_scores_about_zero(pairs):
    assert balanced(blobs(60, 80, labels=3, seed=1, noise=1), pairs=pairs).abs() < 0.01


@pytest.mark.parametrize("pairs", ["awps", "all"])
@pytest.mark.parametrize("target", [torch.zeros(9, 11), torch.arange(99).view(9, 11)], ids=["together", "apart"])
def test_a_row_without_votes_is_left_out(pairs, target):
    assert balanced(blobs(9, 11), target, pairs=pairs) == F.extended_probabilistic_rand(
        blobs(9, 11), target, pairs=pairs
    )


@pytest.mark.parametrize("formula", [rand.epr, rand.balanced_epr])
def test_tensors_divide_as_integers_do(formula):
    counts = torch.randint(2**44, (50, 4), generator=torch.Generator().manual_seed(0))
    counts[:10, :2] = counts[5:15, 2:] = 0
    rows = torch.stack(fixed_scores(formula, counts.unbind(1)), dim=1).tolist()
    assert rows == [fixed_scores(formula, row) for row in counts.tolist()]
    values = [score / 2**32 if scored else torch.nan for score, scored in rows]
    assert values == pytest.approx(
        [rand.evaluate(formula, row) for row in counts.tolist()], abs=2**-31, nan_ok=True
    )


def test_it_is_not_for_pr_nor_for_the_terms():
    with pytest.raises(ValueError, match="balanced"):
        ExtendedProbabilisticRand(balanced=True, return_terms=True)
    with pytest.raises(ValueError, match="balanced"):
        ProbabilisticRand(balanced=True)
