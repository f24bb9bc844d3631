"""The branches that only large files reach, on small files with their thresholds lowered."""

import numpy as np
import pytest
from PIL import Image

from epr_torch.io import _checks, _images, _matlab
from tests.io.files import (
    LABELS,
    STACK,
    assert_reads,
    assert_refused,
    cell,
    write_mat,
    write_numpy,
    write_png,
    write_tiff,
)


@pytest.mark.parametrize("small", [0, 200, 500, 2**23])
@pytest.mark.parametrize("chunk", [7, 2**16])
def test_a_mat_file_is_inflated_in_pieces(path, small, chunk, monkeypatch):
    monkeypatch.setattr(_matlab, "_SMALL_BYTES", small)
    monkeypatch.setattr(_matlab, "_CHUNK_BYTES", chunk)
    write_mat(path, first=LABELS, segs=cell(list(STACK.astype(float))))
    assert_reads(path, STACK, key="segs")
    assert_refused(path, "max_pixels", key="segs", max_pixels=STACK.size + LABELS.size - 1)


def test_a_pngs_rows_are_counted_in_pieces(path, monkeypatch):
    monkeypatch.setattr(_images, "_CHUNK_BYTES", 7)
    labels = np.vstack([LABELS, 0 * LABELS[:1]])  # A blank last row may be a missing one.
    Image.fromarray(labels).save(path, "PNG")
    assert_reads(path, labels)
    write_png(path, [row.tobytes() for row in LABELS], 16, 8, 0, height=len(labels))
    assert_refused(path, "fewer rows")


def test_too_many_pages_are_refused(path, monkeypatch):
    write_tiff(path, STACK)
    monkeypatch.setattr(_checks, "MAX_PARTS", 3)
    assert_reads(path, STACK)
    monkeypatch.setattr(_checks, "MAX_PARTS", 2)
    assert_refused(path, "more than 2 pages")


def test_only_some_of_many_keys_are_listed(path, monkeypatch):
    monkeypatch.setattr(_checks, "_KEYS_LISTED", 2)
    write_numpy(path, save=np.savez, a=LABELS, b=LABELS, c=LABELS)
    assert_refused(path, r"3 arrays: 'a', 'b', \.\.\.")
