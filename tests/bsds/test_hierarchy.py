import numpy as np
import pytest

from epr_torch._bsds.hierarchy import Hierarchy, even_thresholds
from tests.bsds.contours import random_contours, scipy_cut


def by_first_pixel(labels):
    _, first, inverse = np.unique(labels.ravel(), return_index=True, return_inverse=True)
    return first[inverse]


def assert_cuts_equal_scipy(ucm2, thresholds):
    hierarchy = Hierarchy(ucm2, thresholds)
    cuts = [regions[hierarchy.atoms] for regions, repeats in hierarchy.cuts() for _ in range(repeats)]
    for cut, threshold in zip(cuts, thresholds, strict=True):
        np.testing.assert_array_equal(by_first_pixel(cut), by_first_pixel(scipy_cut(ucm2, threshold)))


@pytest.mark.parametrize("kind", ["noise", "ties", "wide", "closed"])
@pytest.mark.parametrize(("count", "trials"), [(1, 10), (9, 20), (255, 1), (300, 1)])
def test_cuts_equal_scipy_on_any_array(kind, count, trials):
    rng = np.random.default_rng(count)
    for _ in range(trials):
        assert_cuts_equal_scipy(random_contours(kind, rng, *rng.integers(1, 14, 2)), even_thresholds(count))


@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
def test_cuts_of_a_flat_map(value):
    assert_cuts_equal_scipy(np.full((5, 7), value), even_thresholds(9))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_contour_falls_at_its_own_value_and_equal_cuts_come_once(dtype):
    ucm2 = np.zeros((3, 7), dtype)
    ucm2[:, 2], ucm2[:, 4], ucm2[0, 0] = 0.07, 0.57, 0.3
    cuts = [(regions.tolist(), repeats) for regions, repeats in Hierarchy(ucm2, even_thresholds(99)).cuts()]
    assert cuts == [([0, 1, 2], 6), ([0, 0, 1], 50), ([0, 0, 0], 43)]
