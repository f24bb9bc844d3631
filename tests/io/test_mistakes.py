"""Warnings about files that are read all the same."""

import warnings

import numpy as np
import pytest
from PIL import Image, ImageDraw
from scipy import ndimage, special

from epr_torch._warnings import InputWarning
from epr_torch.io import LossyFileWarning, read_labels
from tests.io.files import assert_reads

Y, X = np.indices((96, 128))
DISTANCE = 30 - np.hypot(Y - 48, X - 60)
RNG = np.random.default_rng(0)


def anti_aliased(factor):
    image = Image.new("L", (128 * factor, 96 * factor))
    ImageDraw.Draw(image).ellipse([20 * factor, 15 * factor, 90 * factor, 80 * factor], fill=255)
    return np.asarray(image.reduce(factor))


def superpixels(count):
    seeds = np.ones(Y.shape, bool)
    seeds.flat[RNG.choice(Y.size, count, replace=False)] = False
    rows, columns = ndimage.distance_transform_edt(seeds, return_distances=False, return_indices=True)
    return np.unique(rows * 128 + columns, return_inverse=True)[1].reshape(Y.shape).astype(np.uint16)


@pytest.mark.parametrize(
    "options", [{"format": "JPEG"}, {"format": "WEBP"}, {"format": "TIFF", "compression": "jpeg"}]
)
def test_lossy_compression_warns_at_the_callers_line(path, options):
    Image.new("L", (16, 12), 128).save(path, **options)
    with pytest.warns(LossyFileWarning, match="invents labels") as caught:
        assert read_labels(path).tolist() == [[[128] * 16] * 12]
    assert [warning.filename for warning in caught] == [__file__]


def test_a_warning_can_be_made_an_error(path):
    Image.new("L", (16, 12)).save(path, "JPEG")
    with warnings.catch_warnings():
        warnings.simplefilter("error", InputWarning)
        with pytest.raises(LossyFileWarning):
            read_labels(path)


SMOOTH = {
    "anti-aliased twice": anti_aliased(2),
    "anti-aliased eight times": anti_aliased(8),
    "resized": np.asarray(
        Image.fromarray(np.uint8(255 * (DISTANCE > 0))).resize((300, 200), Image.Resampling.BILINEAR)
    ),
    "sharp probabilities": np.uint8(np.round(255 * special.expit(2 * DISTANCE))),
    "soft probabilities": np.uint8(np.round(255 * special.expit(DISTANCE / 5))),
    "noisy probabilities": np.uint8(np.round(255 * special.expit(DISTANCE / 2 + RNG.normal(0, 0.5, Y.shape)))),
}
ORDINARY = {
    "binary": np.uint8(255 * (DISTANCE > 0)),
    "trimap": np.uint8(np.digitize(DISTANCE, [0, 1]) * 127),
    "classes with a void border": np.uint8([0, 255, 15])[np.digitize(DISTANCE, [0, 1])],
    "superpixels": superpixels(250).astype(np.uint8),
    "small superpixels": superpixels(1000),
    "squares": np.uint16(Y // 3 * 43 + X // 3),
    "specks": np.uint8((RNG.random(Y.shape) < 0.02) * RNG.integers(1, 256, Y.shape)),
    "noise": RNG.integers(0, 256, Y.shape, np.uint8),
    "singletons": np.uint16(Y * 128 + X),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_edges_warn(path, name):
    Image.fromarray(SMOOTH[name]).save(path, "PNG")
    assert_reads(path, SMOOTH[name], warns="--threshold 127")


def test_the_threshold_that_is_named_suits_the_depth(path):
    greys = SMOOTH["resized"].astype(np.uint16) * 257
    Image.fromarray(greys).save(path, "PNG")
    assert_reads(path, greys, warns="--threshold 32767")


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_labels_are_silent(path, name):
    Image.fromarray(ORDINARY[name]).save(path, "PNG")
    assert_reads(path, ORDINARY[name])
