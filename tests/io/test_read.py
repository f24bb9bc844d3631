"""What holds for every format."""

import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageFile

from epr_torch.io import read_labels
from tests.io.files import LABELS, STACK, WRITERS, assert_reads, assert_refused, write, write_numpy, write_png


@pytest.mark.parametrize("kind", WRITERS)
def test_limit_counts_every_plane_and_replaces_pillows(path, kind, monkeypatch):
    planes = write(kind, path)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4)
    assert_reads(path, planes, max_pixels=planes.size)
    assert_refused(path, r"max_pixels \(--max-pixels", max_pixels=planes.size - 1)


@pytest.mark.parametrize("kind", WRITERS)
def test_limit_is_applied_before_memory_is_taken(path, kind):
    side = 5000 if kind == "mat-zlib" else 1200
    planes = write(kind, path, np.zeros((2, side, side), np.uint8))
    assert_refused(path, "max_pixels", max_pixels=1)  # Imports the reader.
    tracemalloc.start()
    try:
        assert_refused(path, "max_pixels", max_pixels=planes.size - 1)
        # A MAT-file's first few megabytes are inflated on trust.
        assert tracemalloc.get_traced_memory()[1] < (20_000_000 if kind == "mat-zlib" else 1_000_000)
    finally:
        tracemalloc.stop()


def test_default_limit(path):
    write_png(path, [b""], 20_000, 8, 0, height=20_000)
    assert_refused(path, "268,435,456")


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("lenient", [False, True])
def test_truncation_never_gives_wrong_labels(path, kind, lenient, monkeypatch):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", lenient)
    planes = write(kind, path)
    content = path.read_bytes()
    for size in [*range(0, len(content), 11), len(content) - 1]:
        path.write_bytes(content[:size])
        try:
            assert_reads(path, planes)  # Only padding or a trailer was cut.
        except ValueError:
            assert_refused(path, r"\.$")


@pytest.mark.parametrize("kind", ["png", "npz", "nii-gzip", "mat-zlib"])
def test_corrupt_pixels(path, kind):
    write(kind, path)
    content = bytearray(path.read_bytes())
    content[len(content) * 3 // 5] ^= 0x10
    path.write_bytes(content)
    assert_refused(path, "corrupt")


def test_threads(tmp_path):
    expected = {tmp_path / kind: write(kind, tmp_path / kind) for kind in WRITERS}
    with ThreadPoolExecutor(4) as pool:
        read = list(pool.map(read_labels, list(expected) * 10))
    assert [labels.tolist() for labels in read] == [planes.tolist() for planes in expected.values()] * 10


def test_a_missing_file_is_an_os_error(path):
    with pytest.raises(FileNotFoundError):
        read_labels(path)


@pytest.mark.parametrize(("content", "match"), [(b"", "is empty"), (b"1,2,3", "is not a PNG")])
def test_not_a_label_file(path, content, match):
    path.write_bytes(content)
    assert_refused(path, match)


@pytest.mark.parametrize(
    ("name", "value"),
    [("max_pixels", None), ("max_pixels", "5"), ("max_pixels", 0), ("key", 0), ("spatial_dims", 4)],
)
def test_a_bad_argument_is_not_blamed_on_the_file(path, name, value):
    write_numpy(path, LABELS)
    with pytest.raises(ValueError, match=f"^`{name}` must be"):
        read_labels(path, **{name: value})


@pytest.mark.parametrize("kind", ["png", "tiff", "nii", "npy"])
def test_a_key_is_refused_by_formats_without_any(path, kind):
    write(kind, path)
    assert_refused(path, "only .npz and .mat have keys", key="labels")


@pytest.mark.parametrize("kind", ["png", "gif", "tiff", "npy", "npz", "mat", "mat-zlib"])
def test_an_image_is_a_volume_of_one_slice(path, kind):
    write(kind, path, STACK[:1])
    assert_reads(path, LABELS[None, None], spatial_dims=3)


def test_public_images(data):
    path = next(data.glob("coco_panoptic/*.png"))
    assert_reads(path, np.asarray(Image.open(path)) @ [1, 256, 65_536])
    for path in (next(data.glob("camvid/testannot/*.png")), next(data.glob("nuclei/*.tif"))):
        assert_reads(path, np.asarray(Image.open(path)))


def test_public_volume(data):
    path = data / "neurons/truth.tif"
    assert_reads(path, tifffile.imread(path).reshape(1, 50, 100, 200), spatial_dims=3)


def test_a_missing_decoder_is_named_and_only_by_the_files_that_need_it(tmp_path, monkeypatch):
    for name in ("a.png", "a.webp"):
        Image.fromarray(LABELS).save(tmp_path / name, lossless=True)
    for compression in ("zlib", "lzw"):
        tifffile.imwrite(tmp_path / compression, LABELS, compression=compression)
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    monkeypatch.delitem(sys.modules, "epr_torch.io._images", raising=False)
    for name in ("a.png", "zlib"):
        assert_reads(tmp_path / name, LABELS[None])
    for name in ("a.webp", "lzw"):
        assert_refused(tmp_path / name, "pip install imagecodecs")
