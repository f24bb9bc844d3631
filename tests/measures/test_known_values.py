"""The paper's figures, other published ones, and values from a separate implementation."""

import pytest
import torch
from scipy import io, ndimage

from epr_torch import awps
from epr_torch import functional as F
from epr_torch.io import read_labels

BETAS = (0.0275, 0.055, 0.11, 0.165, 0.22)
# Tables 4 and 5, by (height, width) of the mean region.
PAIRS = {
    (91.22, 140.9): (2.10e7, 6.50e6, 1.94e6, 7.79e5, 3.93e5),
    (71.72, 82.33): (3.03e7, 6.21e6, 1.69e6, 8.23e5, 4.15e5),
}


def test_section_2():
    a, b = torch.tensor([1, 1, 1, 2, 2, 2]), torch.tensor([1, 1, 2, 2, 2, 3])
    assert F.rand_index(a, b).item() == pytest.approx(0.6)
    assert F.extended_rand_index(a, b).item() == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("image", "annotators", "height", "width"),
    [
        (295087, [3, 5, 6], "62.10", "99.43"),
        (134052, [0, 3, 4], "123.3", "230.3"),
        (124084, [1, 2, 4], "71.72", "82.33"),
    ],
)
@pytest.mark.parametrize("regions", ["label", "connected"])
def test_table_2(data, image, annotators, height, width, regions):
    target = read_labels(data / f"bsds500/groundTruth/paper/{image}.mat")[annotators]
    measured = awps.measure_granularity(target[None], regions=regions)[0]
    assert [f"{size:#.4g}" for size in measured.tolist()] == [height, width]


@pytest.mark.large
@pytest.mark.parametrize("granularity", PAIRS)
def test_tables_4_and_5(backend, device, granularity):
    blank = torch.zeros(321, 481, dtype=torch.uint8, device=device)
    counted = [F.epr_terms(blank, blank, beta=beta, granularity=granularity, backend=backend) for beta in BETAS]
    assert [terms.num_pairs.item() for terms in counted] == pytest.approx(PAIRS[granularity], rel=0.0035)


@pytest.mark.large
def test_image_100007(data, backend, device):
    regions, _ = ndimage.label(io.loadmat(data / "bsds500/ucm2/test/100007.mat")["ucm2"] <= 0.12, torch.ones(3, 3))
    pred = torch.from_numpy(regions[1::2, 1::2]).to(device)
    target = read_labels(data / "bsds500/groundTruth/test/100007.mat").to(device)
    terms = F.epr_terms(pred, target, backend=backend)
    assert terms.num_pairs.item() == 6_225_219
    assert terms.epr == F.extended_probabilistic_rand(pred, target, backend=backend) == torch.tensor(0.771145079)
    assert F.pair_confusion(pred, target, backend=backend).tolist() == [[[6678407, 933547], [2628133, 20886008]]]
    assert F.extended_probabilistic_rand(pred, target, balanced=True, backend=backend) == torch.tensor(0.765589581)


@pytest.mark.parametrize(
    ("size", "options", "expected"),
    [
        (100, {}, range(0, 60, 6)),  # a step of 5.5 rounds up
        (100, {"beta": 0.05}, range(0, 55, 5)),  # 0.55 * 100 is a hair above 55 in floating point
        (50, {"alpha": 0.87, "beta": 0.29}, range(0, 45, 15)),  # 0.29 * 50 is a hair below 14.5
        (1, {}, range(2)),  # the floors
    ],
)
def test_rounding(size, options, expected):
    even, _ = awps.offsets((size, 1), **options)
    assert even[:, 0].unique().tolist() == list(expected)


@pytest.fixture(scope="module")
def neurons(data):
    return {path.stem: read_labels(path, spatial_dims=3)[0] for path in (data / "neurons").glob("*.tif")}


def test_the_granularity_of_the_neurons(neurons):
    size = awps.measure_granularity(neurons["truth"], ignore_index=0, spatial_dims=3)
    assert size[0].tolist() == pytest.approx([12.803, 18.856, 26.288], abs=5e-4)


@pytest.mark.large
def test_the_table_of_the_neurons(neurons, backend, device):
    inputs = neurons["agglomerated"].to(device), neurons["truth"].to(device)
    table = F.pair_confusion(*inputs, ignore_index=0, spatial_dims=3, backend=backend)
    assert table.tolist() == [[[38907965, 2153408], [1667497, 84528449]]]


def test_galas_published_split_and_merge(neurons):
    terms = F.voi_terms(neurons["watershed"], neurons["truth"], ignore_index=0, spatial_dims=3)
    assert (terms.split.item(), terms.merge.item()) == pytest.approx((1.64774412, 0.1845286), abs=1e-7)


def test_an_empty_prediction_of_the_nuclei(data):
    target = read_labels(data / "nuclei/mask.tif")
    empty = torch.zeros_like(target)
    assert F.extended_probabilistic_rand(empty, target).item() == pytest.approx(0.56, abs=0.005)
    assert F.extended_probabilistic_rand(empty, target, balanced=True) == 0
