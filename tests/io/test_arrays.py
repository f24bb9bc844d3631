"""NumPy files, and the rules for arrays of any format."""

import pickle
import zipfile

import numpy as np
import pytest
import torch

from epr_torch.io import read_labels
from tests.io.files import (
    LABELS,
    STACK,
    VOLUMES,
    assert_reads,
    assert_refused,
    write_mat,
    write_numpy,
)


@pytest.mark.parametrize(
    ("array", "dtype"),
    [
        (LABELS > 1, torch.uint8),
        (np.asfortranarray(STACK, float), torch.uint8),
        (np.array([[-1, 300]], ">i2"), torch.int16),
        (np.array([[65_535, 0]], "u2"), torch.int32),
        (np.array([[2**63 - 1, 0]], "u8"), torch.int64),
    ],
)
def test_arrays(path, array, dtype):
    write_numpy(path, array)
    assert_reads(path, array)
    assert read_labels(path).dtype == dtype


def test_one_trailing_channel(path):
    write_numpy(path, LABELS[..., None])
    assert_reads(path, LABELS)


@pytest.mark.parametrize(
    ("array", "match"),
    [
        ([[0.5]], "fractional"),
        ([[np.nan]], "NaN"),
        ([[np.inf]], "infinite"),
        ([[2.0**63]], "int64"),
        ([["a"]], "not labels"),
        ([[1j]], "not labels"),
        ([1, 2], "shape"),
        (STACK[None], "shape.*spatial_dims=3"),
        (np.zeros((0, 3)), "empty"),
        (STACK.transpose(1, 2, 0), "channel-last"),
    ],
)
def test_arrays_that_are_not_labels(path, array, match):
    write_numpy(path, array)
    assert_refused(path, match)


class Unloadable:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    "save", [np.save, np.savez, lambda f, x: torch.save(x, f), lambda f, x: pickle.dump(x, f)]
)
def test_nothing_is_unpickled(path, save):
    write_numpy(path, np.array([Unloadable()]), save=save)
    assert_refused(path, r"pickled.*numpy\.save")


def test_arrays_saved_in_a_row_are_refused(path):
    write_numpy(path, LABELS)
    path.write_bytes(path.read_bytes() * 2)
    assert_refused(path, "several arrays")


def test_an_empty_archive_is_refused(path):
    zipfile.ZipFile(path, "w").close()
    assert_refused(path, "no array")


@pytest.fixture(params=["npz", "mat"])
def keyed(request, path):
    arrays = {"centroids": np.full((4, 2), 0.5), "inst_map": LABELS}
    write_mat(path, **arrays) if request.param == "mat" else write_numpy(path, save=np.savez, **arrays)
    return path


def test_a_key_picks_an_array(keyed):
    assert_reads(keyed, LABELS, key="inst_map")


@pytest.mark.parametrize("key", [None, "mask"])
def test_the_refusal_lists_the_keys(keyed, key):
    assert_refused(keyed, "'centroids', 'inst_map'. Choose one by key", key=key)


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (VOLUMES, VOLUMES),
        (VOLUMES[0], VOLUMES[:1]),
        (VOLUMES[0].T, VOLUMES[0].T[None]),
        (VOLUMES[0, ..., None], VOLUMES[:1]),
    ],
)
def test_volumes(path, array, expected):
    write_numpy(path, array)
    assert_reads(path, expected, spatial_dims=3)


def test_a_channel_last_volume_is_refused(path):
    write_numpy(path, np.moveaxis(VOLUMES, 0, -1))
    assert_refused(path, "channel-last", spatial_dims=3)
