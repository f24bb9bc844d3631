import random
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.scenes import blobs

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return runpy.run_path(str(EXAMPLES / "swapped_images.py"))


@pytest.mark.parametrize(
    ("own", "swapped", "share"),
    [([3, 4], [1, 2], 1), ([2, 4], [1, 3], 0.75), ([1, 2], [3, 4], 0.5), ([1, 1], [1, 1], 0.5)],
)
def test_the_best_threshold(example, own, swapped, share):
    assert example["sorted_by_threshold"](np.array(own), np.array(swapped)) == share


def test_no_annotation_is_scored_against_itself(example):
    # Each annotation holds its own number, and the second image stands upright.
    images = [torch.arange(3).view(3, 1, 1).expand(3, 2, 4), torch.arange(3, 5).view(2, 1, 1).expand(2, 4, 2)]
    trials = [example["trial"](images, 0, random.Random(seed)) for seed in range(40)]
    for own, swapped, target in trials:
        assert sorted([own[0, 0], *target[:, 0, 0]]) == [0, 1, 2]
        assert swapped.shape == (2, 4)
    drawn = {(own[0, 0].item(), swapped[0, 0].item()) for own, swapped, _ in trials}
    assert drawn == {(own, swapped) for own in (0, 1, 2) for swapped in (3, 4)}


def test_every_score_sorts_unanimous_annotators_and_none_sorts_equal_images(example):
    images = [blobs(24, 32, seed=seed).expand(2, -1, -1) for seed in range(3)]
    assert example["draw"](images, 0).tolist() == [[1, 1]] * 6
    assert example["draw"](images[:1] * 3, 0).tolist() == [[0.5, 0]] * 6


def test_it_prints_the_manuals_rows(example, data, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["swapped_images.py", str(data), "--images", "3", "--draws", "2"])
    example["main"]()
    _, _, header, _, *rows = capsys.readouterr().out.strip().splitlines()
    table = (EXAMPLES.parent / "docs/scores.md").read_text(encoding="utf-8").partition(header)[2].splitlines()[2:8]
    assert [row.split("|")[1] for row in rows] == [row.split("|")[1] for row in table]
