import pickle
import struct
import tracemalloc
import zipfile
import zlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from PIL import Image, ImageFile

from epr_torch.io import read_labels
from epr_torch.io._matlab import load_variables

LABELS = np.random.default_rng(0).integers(0, 4, (12, 16), dtype=np.uint8)
STACK = np.stack([LABELS, LABELS + 1, LABELS + 2])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "étiquettes 1.PNG"  # Whatever the format: the name must not matter.


def assert_reads(path, expected, **options):
    labels = read_labels(path, **options)
    assert labels.is_contiguous()
    assert labels.dtype in (torch.uint8, torch.int16, torch.int32, torch.int64)
    assert labels.tolist() == np.array(expected, ndmin=3).tolist()


def assert_refused(path, match, **options):
    with pytest.raises(ValueError, match=match) as caught:
        read_labels(path, **options)
    assert str(caught.value).startswith(f"{path}: ")


def write_png(path, rows, width, bits, colour_type, height=None):
    header = struct.pack(">IIBBBBB", width, height or len(rows), bits, colour_type, 0, 0, 0)
    chunks = [b"IHDR" + header, b"IDAT" + zlib.compress(b"".join(b"\0" + row for row in rows)), b"IEND"]
    body = b"".join(struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + body)


def write_numpy(path, *arrays, save=np.save):
    with path.open("wb") as file:
        save(file, *arrays)


def write_mat(path, compress=True, **variables):
    with path.open("wb") as file:
        scipy.io.savemat(file, variables, do_compression=compress)


def cell(items):
    cells = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        cells[0, index] = item
    return cells


WRITERS = {
    "png": lambda path, x: Image.fromarray(x[0]).save(path, "PNG"),
    "bmp": lambda path, x: Image.fromarray(x[0]).save(path, "BMP"),
    "tiff": lambda path, x: tifffile.imwrite(path, x, photometric="minisblack"),
    "tiff-zlib": lambda path, x: tifffile.imwrite(path, x, photometric="minisblack", compression="zlib"),
    "npy": write_numpy,
    "npz": lambda path, x: write_numpy(path, x, save=np.savez_compressed),
    "mat": lambda path, x: write_mat(path, compress=False, segs=cell(x)),
    "mat-zlib": lambda path, x: write_mat(path, groundTruth=cell([{"Segmentation": plane} for plane in x])),
}


def write(kind, path, planes=STACK):
    planes = planes[:1] if kind in ("png", "bmp") else planes
    WRITERS[kind](path, planes)
    return planes


@pytest.mark.parametrize("kind", WRITERS)
def test_limit_counts_every_plane_and_replaces_pillows(path, kind, monkeypatch):
    planes = write(kind, path)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4)
    assert_reads(path, planes, max_pixels=planes.size)
    assert_refused(path, r"max_pixels \(--max-pixels", max_pixels=planes.size - 1)


@pytest.mark.parametrize("kind", WRITERS)
def test_limit_needs_little_memory(path, kind):
    planes = write(kind, path, np.zeros((2, 5000, 5000), np.uint8))
    tracemalloc.start()
    try:
        assert_refused(path, "max_pixels", max_pixels=planes.size - 1)
        assert tracemalloc.get_traced_memory()[1] < 20_000_000
    finally:
        tracemalloc.stop()


def test_default_limit(path):
    write_png(path, [b""], 20_000, 8, 0, height=20_000)
    assert_refused(path, "268,435,456")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("lenient", [False, True])
def test_truncation_never_gives_wrong_labels(path, kind, lenient, monkeypatch):
    monkeypatch.setattr(ImageFile, "LOAD_TRUNCATED_IMAGES", lenient)
    planes = write(kind, path)
    content = path.read_bytes()
    for size in range(0, len(content), 7):
        path.write_bytes(content[:size])
        try:
            assert_reads(path, planes)  # Only padding or a trailer was cut.
        except ValueError:
            assert_refused(path, r"\.$")


@pytest.mark.parametrize("kind", ["png", "npz", "mat-zlib"])
def test_corrupt_pixels(path, kind):
    write(kind, path)
    content = bytearray(path.read_bytes())
    content[len(content) * 3 // 5] ^= 0x10
    path.write_bytes(content)
    assert_refused(path, "corrupt")


def test_not_a_label_file(path):
    with pytest.raises(FileNotFoundError):
        read_labels(path)
    path.touch()
    assert_refused(path, "is empty")
    path.write_text("1,2,3")
    assert_refused(path, "is not a PNG")


def test_threads(tmp_path):
    expected = {tmp_path / kind: write(kind, tmp_path / kind) for kind in WRITERS}
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda item: assert_reads(*item), list(expected.items()) * 10))


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP"])
@pytest.mark.parametrize("palette", [[9, 0, 0] * 4, [0, 0, 0, 255, 255, 255], [0, 0, 0, 1, 1, 1, 2, 2, 2]])
def test_palette_gives_indices(path, kind, palette):
    indices = LABELS % (len(palette) // 3)
    image = Image.fromarray(indices)
    image.putpalette(palette)
    image.save(path, kind)
    assert_reads(path, indices)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP"])
def test_one_bit(path, kind):
    Image.fromarray(LABELS > 1).save(path, kind)
    assert_reads(path, LABELS > 1)


@pytest.mark.parametrize(
    ("bits", "row", "expected"),
    [(2, b"\x1b", [0, 1, 2, 3]), (4, b"\x1f", [1, 15]), (16, b"\0\xff\1\0\xff\xff", [255, 256, 65_535])],
)
def test_png_grey_depths(path, bits, row, expected):
    write_png(path, [row], len(expected), bits, 0)
    assert_reads(path, expected)


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "BMP"])
@pytest.mark.parametrize("mode", ["RGB", "RGBA"])
def test_colour(path, kind, mode):
    Image.fromarray(np.uint8([[[1, 2, 3], [255, 255, 255]]])).convert(mode).save(path, kind)
    assert_reads(path, [1 + 256 * 2 + 65_536 * 3, 2**24 - 1])
    Image.fromarray(LABELS * 85).convert(mode).save(path, kind)
    assert_reads(path, LABELS * 85)


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_alpha_must_be_constant(path, kind, mode):
    image = Image.fromarray(LABELS).convert(mode)
    image.putalpha(128)
    image.save(path, kind)
    assert_reads(path, LABELS)
    image.putalpha(Image.fromarray(LABELS))
    image.save(path, kind)
    assert_refused(path, "alpha channel that varies")


@pytest.mark.parametrize(("channels", "colour_type"), [(2, 4), (3, 2), (4, 6)])
def test_deep_colour_is_refused(path, channels, colour_type):
    write_png(path, [b"\0\1" * channels], 1, 16, colour_type)
    assert_refused(path, "16-bit")
    photometric = "rgb" if channels > 2 else "minisblack"
    tifffile.imwrite(path, np.ones((5, 6, channels), "u2"), photometric=photometric, planarconfig="contig")
    assert_refused(path, "16.bit")


def test_jpeg_warns(path):
    image = Image.new("L", (16, 12), 128)
    for options in ({"format": "JPEG"}, {"format": "TIFF", "compression": "jpeg"}):
        image.save(path, **options)
        with pytest.warns(UserWarning, match="invents labels") as caught:
            assert_reads(path, np.asarray(image))
        assert caught[0].filename == __file__


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
@pytest.mark.parametrize("orientation", [3, 6])
@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_orientation_is_ignored(path, kind, orientation, compression):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(LABELS).save(path, kind, exif=exif, compression=compression)
    assert_reads(path, LABELS)


def test_animated_png_is_refused(path):
    Image.fromarray(LABELS).save(path, "PNG", save_all=True, append_images=[Image.fromarray(LABELS + 1)])
    assert_refused(path, "animated")


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "f4"])
@pytest.mark.parametrize("byteorder", "<>")
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_tiff_keeps_every_value(path, dtype, byteorder, compression, photometric):
    low, high = (-7, 2**24) if dtype == "f4" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    pages = np.array([[[low, 1, high]], [[2, high - 1, 0]]], dtype)
    tifffile.imwrite(path, pages, byteorder=byteorder, compression=compression, photometric=photometric)
    assert_reads(path, pages)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"photometric": "rgb", "planarconfig": "separate"}, "several planes"),
        ({"photometric": "minisblack", "volumetric": True}, "several planes"),
        ({"photometric": "minisblack", "bigtiff": True, "byteorder": ">"}, "BigTIFF"),
        ({"imagej": True, "truncate": True}, "ImageJ"),
        ({"photometric": "minisblack", "truncate": True}, "all its pages"),
    ],
)
def test_unreadable_tiff_layouts(path, options, match):
    tifffile.imwrite(path, STACK, **options)
    assert_refused(path, match)


def test_tiff_pages_of_different_sizes(path):
    tifffile.imwrite(path, LABELS)
    tifffile.imwrite(path, LABELS[::2, ::2], append=True)
    assert_refused(path, "of one size")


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
        (STACK[None], "shape"),
        (np.zeros((0, 3)), "empty"),
        (STACK.transpose(1, 2, 0), "channel-last"),
    ],
)
def test_arrays_that_are_not_labels(path, array, match):
    write_numpy(path, array)
    assert_refused(path, match)


def test_several_arrays_are_refused(path):
    write_numpy(path, LABELS, LABELS, save=np.savez)
    assert_refused(path, "arr_1")
    write_numpy(path, LABELS)
    path.write_bytes(path.read_bytes() * 2)
    assert_refused(path, "several arrays")
    write_mat(path, image=LABELS, mask=LABELS)
    assert_refused(path, "mask")
    zipfile.ZipFile(path, "w").close()
    assert_refused(path, "0 entries")


class Unloadable:
    def __reduce__(self):
        return pytest.fail, ("unpickled",)


@pytest.mark.parametrize(
    "save", [np.save, np.savez, lambda f, x: torch.save(x, f), lambda f, x: pickle.dump(x, f)]
)
def test_nothing_is_unpickled(path, save):
    write_numpy(path, np.array([Unloadable()]), save=save)
    assert_refused(path, r"pickled.*numpy\.save")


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


def test_real_files(data):
    for path in sorted(data.glob("bsds500/groundTruth/paper/*.mat")):
        truth = scipy.io.loadmat(path)["groundTruth"][0]
        assert_reads(path, [item["Segmentation"][0, 0] for item in truth])
    path = next(data.glob("bsds500/segs/test/*.mat"))
    assert_reads(path, list(load_variables(path)["segs"].flat))
    path = next(data.glob("coco_panoptic/*.png"))
    assert_reads(path, np.asarray(Image.open(path)) @ [1, 256, 65_536])
    path = next(data.glob("camvid/testannot/*.png"))
    assert_reads(path, np.asarray(Image.open(path)))


@pytest.mark.parametrize(("channels", "photometric"), [(2, "minisblack"), (4, "rgb"), (5, "rgb")])
def test_extra_tiff_channels_are_not_dropped(path, channels, photometric):
    extra = [0] * (channels - (3 if photometric == "rgb" else 1))
    pixels = np.stack([LABELS + i for i in range(channels)], axis=-1)
    tifffile.imwrite(path, pixels, photometric=photometric, planarconfig="contig", extrasamples=extra)
    assert_refused(path, "channel")


@pytest.mark.parametrize("limit", [None, "5", 0])
def test_a_bad_limit_is_not_blamed_on_the_file(path, limit):
    write_numpy(path, LABELS)
    with pytest.raises(ValueError, match=r"^`max_pixels` must be"):
        read_labels(path, max_pixels=limit)
