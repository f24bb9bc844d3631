"""From class scores to labels, against PyTorch's argmax and comparison."""

import math

import pytest
import torch

from epr_torch._backends import numba, portable
from epr_torch._backends.choice import run
from epr_torch._backends.contract import ClassScores
from epr_torch._backends.numba import labels
from epr_torch._options import Options
from tests.backends.jobs import labels_of
from tests.backends.numba.test_counts import peak_bytes
from tests.scenes import blobs, scores

pytestmark = pytest.mark.parametrize(
    "dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64], ids=str
)


def channels_last(values):
    return values.movedim(1, -1).contiguous().movedim(-1, 1)


def among_nan(values):
    """A crop of a larger tensor, which is NaN all around it."""
    return torch.nn.functional.pad(values, (1, 2, 1, 1, 0, 0, 1, 2), value=math.nan)[:, 1:-2, :, 1:-1, 1:-2]


LAYOUTS = [
    lambda values: values,
    channels_last,
    among_nan,
    lambda values: among_nan(values.movedim(1, -1)).movedim(-1, 1),
    lambda values: torch.cat([channels_last(values), values * math.nan], 1)[:, : values.shape[1]],
    lambda values: channels_last(torch.cat([values, values * math.nan], 1))[:, : values.shape[1]],
    lambda values: values.repeat_interleave(2, -1)[..., ::2],
    lambda values: values.mT.contiguous().mT,
]


def hard_scores(*shape, dtype):
    """Few distinct values, so that most pixels have a tie, with every kind of float among them."""
    info = torch.finfo(dtype)
    tiny = info.tiny * info.eps
    rising = [-math.inf, info.min, -1 - info.eps, -1, -tiny, -0.0, 0.0, tiny, 1, 1 + info.eps, info.max, math.inf]
    ceiling = blobs(shape[0], 1, *shape[2:], labels=len(rising), noise=1, seed=1)
    return torch.tensor(rising, dtype=dtype)[blobs(*shape, labels=len(rising), noise=1) % (ceiling + 1)]


@pytest.mark.parametrize("classes", [2, 5, 16, 19, 64, 150, 257])
def test_the_first_of_the_highest_classes_wins_in_any_layout(dtype, classes):
    for values in (hard_scores(2, classes, 2, 5, 13, dtype=dtype), scores(1, classes, 1, 7, 67).to(dtype)):
        for layout in LAYOUTS:
            found, nan = labels_of(numba, layout(values), None, True)
            assert torch.equal(found.long(), values.argmax(1))
            assert not nan


def test_slabs_blocks_and_threads_cover_each_pixel(monkeypatch, threads, dtype):
    threads(2)
    values = scores(2, 7, 3, 70, 71).to(dtype)
    for slab in (20_000, 80_000):  # some rows, and some slices
        monkeypatch.setattr(labels, "_SLAB", slab)
        for layout in LAYOUTS[:3]:
            assert torch.equal(labels_of(numba, layout(values), None, False)[0].long(), values.argmax(1))


def test_expanded_scores(dtype):
    values = scores(1, 7, 1, 1, 40).to(dtype)
    for view in (
        values.expand(2, 7, 1, 3, 40),
        values[:, :1].expand_as(values),
        values[..., :1].expand_as(values),
    ):
        assert torch.equal(labels_of(numba, view, None, True)[0].long(), view.argmax(1))


def test_more_classes_than_16_bits_can_number(dtype):
    for classes in (2**15 - 1, 2**16 + 2):
        values = torch.zeros(1, classes, 1, 1, 2, dtype=dtype)
        values[0, -1, 0, 0, 0] = 1
        for layout in LAYOUTS[:2]:
            found, _ = run(portable.predict_labels, ClassScores(layout(values), Options(backend="numba")))
            assert found.flatten().tolist() == [classes - 1, 0]


@pytest.mark.parametrize("sign", [1, -1])
def test_one_nan_is_found_anywhere(dtype, sign):
    for where in [(0, 0, 0, 0, 0), (1, 36, 0, 2, 40), (0, 17, 0, 1, 31), (1, 0, 0, 2, 40)]:
        values = scores(2, 37, 1, 3, 41).to(dtype)
        values[where] = torch.tensor(math.nan, dtype=dtype).copysign(torch.tensor(sign))
        assert all(labels_of(numba, layout(values), None, True)[1] for layout in LAYOUTS)


@pytest.mark.parametrize("threshold", [None, 0.0])
def test_unchecked_nan_gets_the_portable_back_ends_label(dtype, threshold):
    values = scores(1, 3 if threshold is None else 1, 1, 4, 9).to(dtype)
    values[0, -1, 0, 1] = math.nan
    found, expected = (labels_of(backend, values, threshold, False)[0] for backend in (numba, portable))
    assert torch.equal(found, expected)


@pytest.mark.parametrize("threshold", [0.0, -0.0, 0.5, 0.3, -0.1, 1 + 2**-8 + 2**-30, 1e-7, -1e-50, 7e4, -1e39])
def test_a_threshold_compares_as_pytorch_does(dtype, threshold):
    near = torch.tensor(threshold, dtype=torch.float64).to(dtype)
    beside = [near.nextafter(torch.tensor(side, dtype=dtype)) for side in (-math.inf, math.inf)]
    values = hard_scores(2, 1, 1, 5, 21, dtype=dtype)
    values[0, 0, 0, 0, :3] = torch.stack([near, *beside])
    for layout in LAYOUTS:
        assert torch.equal(labels_of(numba, layout(values), threshold, True)[0].bool(), values[:, 0] > threshold)


def test_no_temporary_is_as_large_as_an_images_scores(monkeypatch, threads, dtype):
    threads(1)
    monkeypatch.setattr(labels, "_SLAB", 1 << 15)
    for layout in LAYOUTS:
        values = layout(torch.zeros(1, 19, 1, 128, 128, dtype=dtype))
        assert peak_bytes(lambda values=values: labels_of(numba, values, None, True)) < values.nbytes / 3


def test_nan_counts_inside_a_crop_and_not_beside_it(dtype):
    values = torch.randn(1, 3, 1, 6, 40, generator=torch.Generator().manual_seed(0)).to(dtype)
    crop = values[..., 1:5, 2:37]
    values[0, 1, 0, 2, 38] = torch.nan
    found, has_nan = labels.labels(crop, None)
    assert not has_nan
    assert torch.equal(found.long(), crop.argmax(1))
    crop[0, 2, 0, 3, 34] = torch.nan
    assert labels.labels(crop, None)[1]
