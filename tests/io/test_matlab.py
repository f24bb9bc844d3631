import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from epr_torch.io import read_labels
from epr_torch.io._matlab import load_variables
from tests.io.files import LABELS, STACK, VOLUMES, assert_reads, assert_refused, cell, write_mat


@pytest.mark.parametrize("annotators", [1, 9])
def test_bsds_layout(path, annotators):
    planes = [LABELS.astype("u2") + 100 * k for k in range(annotators)]
    write_mat(path, note="x", groundTruth=cell([{"Segmentation": x, "Boundaries": x > 0} for x in planes]))
    assert_reads(path, planes)


@pytest.mark.parametrize("matrix", [LABELS, LABELS.astype(float), scipy.sparse.csc_matrix(LABELS * 1.0)])
def test_mat_matrix(path, matrix):
    write_mat(path, labels=matrix)
    assert_reads(path, LABELS)


@pytest.mark.parametrize(
    ("value", "match"),
    [({"mask": LABELS}, "no Segmentation"), (cell([]), "shapes"), (cell([LABELS, LABELS.T]), "of one size")],
)
def test_mat_that_is_not_labels(path, value, match):
    write_mat(path, labels=value)
    assert_refused(path, match)


def test_large_compressed_mat(path):
    planes = np.tile(STACK, (1, 160, 120))
    write_mat(path, segs=cell(planes))
    assert np.array_equal(read_labels(path, max_pixels=planes.size).numpy(), planes)
    path.write_bytes(path.read_bytes()[:2000])
    assert_refused(path, "truncated")


def test_too_many_cells(path):
    write_mat(path, segs=cell([np.zeros((0, 0))] * 10_001))
    assert_refused(path, "10,000")


def test_mat_version_7_3(path):
    path.write_bytes(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF")
    assert_refused(path, "-v7")


def test_load_variables(path):
    write_mat(path, ucm2=LABELS / 4)
    assert {name: x.tolist() for name, x in load_variables(path).items()} == {"ucm2": (LABELS / 4).tolist()}
    with pytest.raises(ValueError, match="max_pixels"):
        load_variables(path, max_pixels=10)


def test_a_key_wins_over_the_ground_truth(path):
    write_mat(path, groundTruth=cell(STACK), mine=LABELS + 9)
    assert_reads(path, LABELS + 9, key="mine")


def test_cells_of_volumes(path):
    write_mat(path, labels=cell(VOLUMES))
    assert_reads(path, VOLUMES, spatial_dims=3)
    assert_refused(path, "spatial_dims=3")


def test_a_sparse_matrix_with_an_index_out_of_range_is_refused(path):
    matrix = scipy.sparse.csc_matrix(np.eye(3))
    matrix.indices[2] = 10**9
    write_mat(path, labels=matrix)
    assert_refused(path, "corrupt")


def test_a_matrix_in_place_of_its_values_is_refused(path):
    write_mat(path, compress=False, x=LABELS)
    path.write_bytes(path.read_bytes().replace(struct.pack("<2I", 2, LABELS.size), struct.pack("<2I", 14, 0)))
    assert_refused(path, "does not match its header")


def test_every_kind_of_variable_that_matlab_writes_is_passed():
    folder = Path(scipy.io.matlab.__file__).parent / "tests/data"
    paths = [*folder.glob("test*_6.*.mat"), *folder.glob("test*_7.[14]_*.mat"), *folder.glob("some_functions.mat")]
    if not paths:
        pytest.skip("SciPy was installed without its test files")
    for path in (path for path in paths if "hdf5" not in path.name):
        assert list(load_variables(path)) == [name for name in scipy.io.loadmat(path) if name[:2] != "__"]


def test_public_annotations(data):
    for path in sorted(data.glob("bsds500/groundTruth/paper/*.mat")):
        assert_reads(path, [item["Segmentation"][0, 0] for item in scipy.io.loadmat(path)["groundTruth"][0]])


def test_public_results(data):
    path = next(data.glob("bsds500/segs/test/*.mat"))
    assert_reads(path, list(scipy.io.loadmat(path)["segs"].flat))
