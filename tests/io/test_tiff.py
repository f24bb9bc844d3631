import numpy as np
import pytest
import tifffile
from PIL import Image

from tests.io.files import LABELS, STACK, VOLUMES, assert_reads, assert_refused, write_tiff


def test_tiff_pages_of_different_sizes(path):
    tifffile.imwrite(path, LABELS)
    tifffile.imwrite(path, LABELS[::2, ::2], append=True)
    assert_refused(path, "of one size")


@pytest.mark.parametrize(("channels", "photometric"), [(2, "minisblack"), (4, "rgb"), (5, "rgb")])
def test_extra_tiff_channels_are_not_dropped(path, channels, photometric):
    extra = [0] * (channels - (3 if photometric == "rgb" else 1))
    pixels = np.stack([LABELS + i for i in range(channels)], axis=-1)
    tifffile.imwrite(path, pixels, photometric=photometric, planarconfig="contig", extrasamples=extra)
    assert_refused(path, "channel")


def overwrite(path, **tags):
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        for name, value in tags.items():
            tag = tiff.pages[0].tags[name]
            tag.overwrite(value(tag.value) if callable(value) else value)


@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"byteorder": ">", "bigtiff": True},
        {"compression": "lzw", "photometric": "miniswhite"},
        {"compression": "zlib", "byteorder": ">", "tile": (16, 16)},
    ],
)
def test_every_value_is_kept(path, dtype, options):
    low, high = (-7, 2**24) if dtype[0] == "f" else (np.iinfo(dtype).min, min(np.iinfo(dtype).max, 2**63 - 1))
    pages = np.array([[[low, 1, high]], [[2, high - 1, 0]]], dtype)
    write_tiff(path, pages, **options)
    assert_reads(path, pages)


@pytest.mark.parametrize("compression", ["tiff_lzw", "tiff_adobe_deflate", "packbits", "lzma"])
@pytest.mark.parametrize("dtype", ["u1", "u2", "i4", "f4"])
def test_what_libtiff_compresses_when_asked_for_a_predictor(path, compression, dtype):
    Image.fromarray(LABELS.astype(dtype)).save(path, "TIFF", compression=compression, tiffinfo={317: 2})
    assert_reads(path, LABELS)


@pytest.mark.parametrize("compression", ["zlib", "packbits"])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_the_predictors_of_tifffile(path, compression, dtype):
    write_tiff(path, LABELS.astype(dtype), compression=compression, predictor=True)
    assert_reads(path, LABELS)


@pytest.mark.parametrize("compression", ["raw", "tiff_lzw", "tiff_ccitt", "group3", "group4"])
@pytest.mark.parametrize("tags", [{}, {"PhotometricInterpretation": 0}, {"Orientation": 6}])
def test_one_bit_pages_are_neither_inverted_nor_turned(path, compression, tags, monkeypatch):
    first, second = (Image.fromarray(page) for page in STACK[:2] > 2)
    first.save(path, "TIFF", compression=compression, save_all=True, append_images=[second], tiffinfo={274: 1})
    overwrite(path, **tags)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 4)
    assert_reads(path, STACK[:2] > 2)


def test_an_unknown_compression_is_named(path):
    write_tiff(path, LABELS, compression="jpeg2000")
    assert_refused(path, "JPEG2000")


@pytest.mark.parametrize("planes", [3, 4])
def test_planes_that_tifffile_stores_as_colours(path, planes):
    """As scikit-image and napari save any array of three or four planes."""
    array = VOLUMES[0, :planes].astype(np.int64)
    write_tiff(path, array, photometric="rgb", planarconfig="separate")
    assert_reads(path, array)
    assert_reads(path, array[None], spatial_dims=3)


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("kept", [[0], [1], [1, 0], [0, 1], [0, 1, 0, 1], [0, 0, 0]])
@pytest.mark.parametrize("zeroed", [["TileOffsets", "TileByteCounts"], ["TileByteCounts"]])
def test_tiles_that_are_left_out_are_zero(path, compression, kept, zeroed):
    tile = np.full((16, 16), 7, np.uint16)
    write_tiff(path, np.concatenate([tile] * len(kept)), tile=(16, 16), compression=compression)
    overwrite(path, **dict.fromkeys(zeroed, lambda values: np.multiply(values, kept).tolist()))
    assert_reads(path, np.concatenate([tile * keep for keep in kept]))


@pytest.mark.parametrize("compression", [None, "zlib", "lzw", "packbits", "jpeg"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 8}, {"rowsperstrip": 12}, {"tile": (16, 16)}])
@pytest.mark.parametrize("rows", [1, 20])
def test_missing_rows_are_refused(path, compression, layout, rows):
    planes = np.tile(LABELS, (4, 1))[: 16 if "tile" in layout else 12]
    write_tiff(path, planes, compression=compression, metadata=None, **layout)
    path.write_bytes(path.read_bytes() + bytes(1000))  # So that the rows could be taken from somewhere.
    overwrite(path, ImageLength=len(planes) + rows)
    if layout.get("rowsperstrip") == 12:
        overwrite(path, RowsPerStrip=12 + rows)
    assert_refused(path, "truncated")


@pytest.mark.parametrize("compression", ["tiff_ccitt", "group3", "group4"])
def test_missing_strips_of_fax_data_are_refused(path, compression):
    Image.fromarray(LABELS > 1).save(path, "TIFF", compression=compression)
    overwrite(path, ImageLength=13)
    assert_refused(path, "fewer rows")


@pytest.mark.parametrize("tag", ["StripOffsets", "StripByteCounts"])
def test_a_strip_that_was_never_written_is_refused(path, tag):
    write_tiff(path, LABELS, rowsperstrip=6, compression="zlib")
    overwrite(path, **{tag: lambda values: (values[0], 0)})
    assert_refused(path, "fewer rows")


def test_plain_strips_need_no_byte_counts(path):
    write_tiff(path, LABELS, rowsperstrip=5)
    overwrite(path, StripByteCounts=(0, 0, 0))
    assert_reads(path, LABELS)


def test_a_jpeg_strip_cannot_pass_the_limit(path):
    write_tiff(path, np.zeros((400, 16), np.uint8), compression="jpeg", metadata=None)
    overwrite(path, ImageLength=8, RowsPerStrip=8)
    assert_refused(path, "larger than its page", max_pixels=128)


@pytest.mark.parametrize("extra_first", [False, True])
@pytest.mark.parametrize(
    ("extra", "options"),
    [(LABELS[::2, ::2], {"subfiletype": 1}), (LABELS > 0, {"subfiletype": 4, "photometric": "mask"})],
)
def test_overviews_thumbnails_and_masks_are_left_out(path, extra, options, extra_first):
    pages = [(LABELS, {}), (extra, options)]
    for page, settings in pages[:: -1 if extra_first else 1]:
        write_tiff(path, page, append=True, metadata=None, **settings)
    assert_reads(path, LABELS)


@pytest.mark.parametrize("thumbnail_first", [False, True])
def test_a_pyramid_in_sub_directories(path, thumbnail_first):
    levels = [(LABELS, 0), (LABELS[::2, ::2], 1)][:: -1 if thumbnail_first else 1]
    with tifffile.TiffWriter(path) as tiff:
        for subifds, (level, kind) in zip((1, None), levels, strict=True):
            tiff.write(level, subifds=subifds, subfiletype=kind, metadata=None)
    assert_reads(path, LABELS)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"photometric": "rgb", "planarconfig": "separate"}, "several images"),
        ({"volumetric": True}, "several images.*spatial_dims=3"),
        ({"imagej": True, "truncate": True}, "ImageJ"),
        ({"truncate": True}, "all its pages"),
    ],
)
def test_unreadable_layouts(path, options, match):
    write_tiff(path, STACK, **options)
    assert_refused(path, match)


@pytest.mark.parametrize("flavour", [{"imagej": True}, {"ome": True}, {}])
@pytest.mark.parametrize(("axis", "name"), [("Z", "slices of depth"), ("T", "time points"), ("C", "channels")])
def test_a_stack_taken_for_annotators_warns(path, flavour, axis, name):
    write_tiff(path, VOLUMES[0], metadata={"axes": f"{axis}YX"}, **flavour)
    assert_reads(path, VOLUMES[0], warns=f"5 {name}, but the pages are taken for annotators")


@pytest.mark.parametrize(
    "options",
    [{}, {"metadata": None}, {"imagej": True}, {"ome": True, "metadata": {"axes": "TYX"}}, {"volumetric": True}],
)
def test_pages_are_one_volume(path, options):
    write_tiff(path, VOLUMES[0], **options)
    assert_reads(path, VOLUMES[:1], spatial_dims=3)


@pytest.mark.parametrize(
    ("axes", "flavour"),
    [("QQ", {}), ("ZC", {"imagej": True}), ("TZ", {"imagej": True}), ("CZ", {"ome": True}), ("ZC", {"ome": True})],
)
def test_a_second_axis_holds_annotators(path, axes, flavour):
    write_tiff(
        path, VOLUMES.swapaxes(0, 1) if axes[0] == "Z" else VOLUMES, metadata={"axes": f"{axes}YX"}, **flavour
    )
    assert_reads(path, VOLUMES, spatial_dims=3)


def test_three_axes_of_pages_are_refused(path):
    write_tiff(path, np.stack([VOLUMES] * 2))
    assert_refused(path, r"\(2, 2, 5\) x H x W", spatial_dims=3)


def test_a_colour_keeps_its_label_in_a_slice_that_is_all_grey(path):
    pixels = np.full((2, 1, 2, 3), 9, np.uint8)
    pixels[1, 0, 1] = 1, 0, 0
    write_tiff(path, pixels, photometric="rgb")
    assert_reads(path, [[[0x090909, 0x090909]], [[0x090909, 1]]], spatial_dims=3)


@pytest.mark.parametrize("declared", ["nan", "-3.40282e+38", "-inf", "-9999.5"])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_no_data_that_is_no_label_is_minus_one(path, declared, dtype):
    values = np.where(LABELS == 2, float(declared), LABELS).astype(dtype)
    write_tiff(path, values, extratags=[(42113, "s", 0, declared)])
    assert_reads(path, np.where(LABELS == 2, -1, LABELS.astype(int)))
    write_tiff(path, values - (LABELS == 0), extratags=[(42113, "s", 0, declared)])
    assert_refused(path, "both -1 and the no-data value")
