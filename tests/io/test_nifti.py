import sys

import nibabel
import numpy as np
import pytest

from tests.io.files import (
    LABELS,
    VOLUMES,
    assert_reads,
    assert_refused,
    write_nifti,
)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("dtype", ["u2", "i8", "f4"])
def test_a_volume_keeps_nibabels_order_whatever_its_orientation(path, kind, compress, dtype):
    affine = np.diag([-1, 1, -1, 1])[[1, 0, 2, 3]]
    write_nifti(path, VOLUMES[0].astype(dtype), affine, compress=compress, kind=kind)
    assert_reads(path, VOLUMES[:1], spatial_dims=3)


def test_big_endian(path):
    header = nibabel.Nifti1Header(endianness=">")
    path.write_bytes(nibabel.Nifti1Image(VOLUMES[0], None, header, dtype="u2").to_bytes())
    assert_reads(path, VOLUMES[:1], spatial_dims=3)


def test_the_fourth_axis_holds_annotators(path):
    write_nifti(path, np.moveaxis(VOLUMES, 0, -1))
    assert_reads(path, VOLUMES, spatial_dims=3)


def test_slope_and_intercept_are_applied(path):
    image = nibabel.Nifti1Image(VOLUMES[0], None)
    image.header.set_slope_inter(2, -1)
    path.write_bytes(image.to_bytes())
    assert_reads(path, 2 * VOLUMES[:1].astype(int) - 1, spatial_dims=3)


@pytest.mark.parametrize("shape", [(12, 16), (12, 16, 1), (12, 1, 16), (1, 12, 16)])
def test_one_slice_is_an_image(path, shape):
    write_nifti(path, LABELS.reshape(shape))
    assert_reads(path, LABELS)


def test_a_volume_is_not_taken_for_annotators(path):
    write_nifti(path, VOLUMES[0])
    assert_refused(path, "NIfTI volume.*spatial_dims=3")


def test_without_nibabel_the_refusal_says_what_to_install(path, monkeypatch):
    write_nifti(path, LABELS)
    monkeypatch.setitem(sys.modules, "nibabel", None)
    assert_refused(path, "pip install nibabel$")


@pytest.mark.parametrize("dtype", ["u1", "i2"])
@pytest.mark.parametrize("highest", [1, 3, 14])
def test_labels_that_nibabel_scaled_are_whole_again(path, dtype, highest):
    labels = VOLUMES[0] % (highest + 1)
    path.write_bytes(nibabel.Nifti1Image(labels.astype(float), None, dtype=dtype).to_bytes())
    assert_reads(path, labels[None], spatial_dims=3)


def test_scaled_probabilities_stay_fractions(path):
    path.write_bytes(
        nibabel.Nifti1Image(np.where(VOLUMES[0] > 9, 1, VOLUMES[0] / 200), None, dtype="u1").to_bytes()
    )
    assert_refused(path, "fractional", spatial_dims=3)
