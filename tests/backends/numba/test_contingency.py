"""Contingency tables, against counting pixel by pixel."""

from collections import Counter

import numpy as np
import pytest
import torch

from epr_torch import functional as F
from epr_torch._backends import numba
from tests.backends.jobs import request
from tests.backends.numba.test_counts import peak_bytes
from tests.scenes import blobs

SIZE = 100_003
SIDES = {
    "runs": torch.arange(SIZE) // 9_001,
    "noise": blobs(1, SIZE, labels=19, noise=1)[0] - 2,
    "every pixel": torch.arange(SIZE).flip(0),
    "far apart": blobs(1, SIZE, labels=200, noise=1, seed=1)[0] << 56,
}


def cells(preds, target, ignore):
    counted = Counter(pair for pair in zip(preds.tolist(), target.tolist(), strict=True) if pair[1] not in ignore)
    return sorted([*labels, count] for labels, count in counted.items())


def listed(table):
    return np.stack([table.predicted[table.rows], table.annotated[table.columns], table.counts], 1).tolist()


@pytest.mark.parametrize(
    ("first", "second", "ignore"),
    [
        ("noise", "runs", (0, 3)),
        ("runs", "noise", ()),
        ("every pixel", "far apart", (0,)),
        ("far apart", "noise", ()),
    ],
)
def test_a_long_row_on_any_number_of_threads(threads, first, second, ignore):
    preds, target = SIDES[first], SIDES[second]
    expected = cells(preds, target, ignore)
    for count in (1, 3):
        threads(count)
        given = request(preds.view(1, 1, 1, -1), target.view(1, 1, 1, 1, -1), ignore_index=ignore)
        [[table]] = numba.contingency_tables(given)
        assert listed(table) == expected
        assert numba.pair_counts(given) == [[table.pair_counts()]]


@pytest.mark.parametrize("size", [1, 31, 32, 33, 64, 65, 4096, 4097])
def test_sizes_around_a_vector_and_the_first_table(size):
    preds, target = torch.arange(size), torch.arange(size) // 32
    [[table]] = numba.contingency_tables(request(preds.view(1, 1, 1, -1), target.view(1, 1, 1, 1, -1)))
    assert listed(table) == cells(preds, target, ())


def test_memory_does_not_follow_the_largest_id(threads):
    threads(1)
    preds, target = SIDES["noise"], SIDES["runs"]
    small, large = (peak_bytes(lambda a=preds * n, b=target * n: F.rand_index(a, b)) for n in (1, 10**8))
    assert large < 1.2 * small < target.nbytes
