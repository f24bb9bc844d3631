"""The reader behind `--image`."""

import os

import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image

from epr_torch._cli.work.photographs import read_photograph

SIZE = (6, 8)
COLOURS = np.random.default_rng(0).integers(0, 256, (*SIZE, 3), np.uint8)
WITH_ALPHA = np.dstack([COLOURS, COLOURS[..., 0]])
DEEP = COLOURS.astype(np.uint16) * 200
SCAN = np.random.default_rng(1).normal(size=(5, *SIZE)).astype(np.float32)
PALETTE = Image.fromarray(COLOURS).quantize(8)


def pillow(pixels, **options):
    return lambda path: Image.fromarray(pixels).save(path, **options)


@pytest.mark.parametrize(
    ("name", "write", "expected"),
    [
        ("a.png", pillow(COLOURS), COLOURS),
        ("a.webp", pillow(COLOURS, lossless=True), COLOURS),
        ("alpha.png", pillow(WITH_ALPHA), COLOURS),
        ("alpha.tif", pillow(WITH_ALPHA), COLOURS),
        ("deep.png", pillow(DEEP[..., 0]), DEEP[..., :1]),
        ("palette.png", PALETTE.save, np.asarray(PALETTE.convert("RGB"))),
        ("palette.tif", PALETTE.save, np.asarray(PALETTE.convert("RGB"))),
        ("deep.tif", lambda path: tifffile.imwrite(path, DEEP), DEEP),
        ("planes.tif", lambda path: tifffile.imwrite(path, DEEP.transpose(2, 0, 1), photometric="rgb"), DEEP),
        ("scan.tif", lambda path: tifffile.imwrite(path, SCAN), SCAN[..., None]),
        ("scan.nii.gz", lambda path: nibabel.Nifti1Image(SCAN, np.eye(4)).to_filename(path), SCAN[..., None]),
        ("last.npy", lambda path: np.save(path, COLOURS / 255), COLOURS / 255),
        ("first.npy", lambda path: np.save(path, COLOURS.transpose(2, 0, 1)), COLOURS),
    ],
)
def test_a_photograph_keeps_its_colours_and_its_range(name, write, expected):
    write(name)
    np.testing.assert_array_equal(read_photograph(name, expected.shape[:-1], 1000), expected, strict=True)


def test_a_cameras_picture_is_turned_only_to_fit_its_labels():
    exif = Image.Exif()
    exif[0x0112] = 6
    pillow(COLOURS, exif=exif)("a.jpg")
    stored, upright = (read_photograph("a.jpg", size, 1000) for size in (SIZE, SIZE[::-1]))
    np.testing.assert_array_equal(upright, np.rot90(stored, -1))


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_refusal_names_the_file(name):
    pillow(COLOURS)(name)
    with pytest.raises(ValueError, match=rf"{name}: the image has the shape \(6, 8, 3\), but its labels have"):
        read_photograph(name, (8, 6), 1000)
    with pytest.raises(ValueError, match=f"{name}: holds at least 48 pixels"):
        read_photograph(name, SIZE, 47)
    os.truncate(name, 150)
    with pytest.raises(ValueError, match=f"{name}: is truncated"):
        read_photograph(name, SIZE, 1000)
