"""The sentences of `epr compare`, for models whose scores are given."""

import numpy as np
import pytest

from epr_torch._cli import verdict
from epr_torch._cli.work.comparison import compare
from epr_torch._cli.work.tallies import Tally


def comparison(images=8, tables=None, **models):
    """Each model has these three means. They differ clearly from 0.1 on, and are lost in the noise at 0.001."""
    tallies = []
    for i in range(images):
        noise = [0.02 * k * (-1) ** i for k in range(len(models))]
        scores = np.array([*np.add([*models.values()], np.c_[noise]), [0, 0, 0], [np.nan] * 3])
        votes = np.ones((len(scores), 2, 2, 2), int)
        votes[: len(models)] = 1 if tables is None else np.array(tables)[:, None]
        tallies.append(Tally(scores, votes, votes[:, :0]))
    return compare("image", list(map(str, range(images))), None, list(models), [], tallies)


def said(found):
    return list(map(verdict.unmarked, [verdict.answer(found), *verdict.findings(found), *verdict.choices(found)]))


@pytest.mark.parametrize(
    ("models", "answer", "findings"),
    [
        ({"b": (0.6, 0.6, 0.6)}, "Take b.", ["b is better than a on every score."]),
        ({"b": (0.4, 0.4, 0.4)}, "Take a.", ["b is worse than a on every score."]),
        (
            {"b": (0.501, 0.501, 0.501)},
            "These images do not tell the models apart.",
            ["b is not distinguishable from a on these images."],
        ),
        (
            {"b": (0.499, 0.501, 0.6)},
            "b is ahead, but only on border EPR.",
            [
                "b is better than a on border EPR, and not distinguishable on EPR and balanced EPR.",
                "The scores disagree on the order: a > b by EPR; b > a by balanced EPR and border EPR.",
            ],
        ),
        (
            {"b": (0.4, 0.499, 0.6)},
            "Which model to take depends on what you need.",
            [
                "b is better than a on border EPR, worse on EPR, and not distinguishable on balanced EPR.",
                "The scores disagree on the order: a > b by EPR and balanced EPR; b > a by border EPR.",
                "Take a if large regions matter most.",
                "Take b if you need exact outlines.",
            ],
        ),
        (
            {"b": (0.7, 0.7, 0.7), "c": (0.701, 0.701, 0.701)},
            "Take c or b: these images do not tell them apart.",
            [
                "b is better than a on every score.",
                "c is better than a on every score.",
                "c is not distinguishable from b on these images.",
            ],
        ),
        (
            {"b": (-0.1, 0.1, 0.1)},
            "Take a.",
            ["b is worse than a on every score.", "b scores no higher than one single region on EPR."],
        ),
        ({}, "a has an EPR of 0.500, where one region has 0.000.", []),
    ],
)
def test_the_answer_and_its_findings(models, answer, findings):
    found = comparison(a=(0.5, 0.5, 0.5), **models)
    assert said(found) == [answer, *findings]


def test_few_images_prove_nothing():
    found = comparison(2, a=(0.5, 0.5, 0.5), b=(0.9, 0.9, 0.9))
    assert said(found) == [
        "b scores highest, but there are too few images to rule out chance.",
        "b scores higher than a on every score.",
    ]
    assert verdict.caveats(found) == ["Intervals need at least 5 images with a score."]


def test_causes_are_given_only_for_a_difference_that_was_shown():
    tables = [[[70, 30], [5, 95]], [[90, 10], [8, 92]]]
    causes = verdict.causes(comparison(tables=tables, a=(0.5, 0.5, 0.5), b=(0.6, 0.6, 0.6)))
    assert list(map(verdict.unmarked, causes)) == [
        "b wrongly merges regions less often (10.0% against 30.0% for a), and splits them more often "
        "(8.0% against 5.0% for a)."
    ]
    assert verdict.causes(comparison(tables=tables, a=(0.5, 0.5, 0.5), b=(0.501, 0.501, 0.501))) == []


def test_a_lead_that_lies_at_the_borders_is_explained_there():
    [sentence] = verdict.causes(comparison(a=(0.5, 0.5, 0.5), b=(0.55, 0.55, 0.8)))
    assert sentence.startswith("The main difference is at borders, where ")
