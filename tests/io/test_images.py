import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

from epr_torch.io import read_labels
from tests.io.files import LABELS, assert_reads, assert_refused, write, write_png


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


@pytest.mark.parametrize(("channels", "colour_type"), [(2, 4), (3, 2), (4, 6)])
def test_deep_colour_is_refused(path, channels, colour_type):
    write_png(path, [b"\0\1" * channels], 1, 16, colour_type)
    assert_refused(path, "16-bit")
    photometric = "rgb" if channels > 2 else "minisblack"
    tifffile.imwrite(path, np.ones((5, 6, channels), "u2"), photometric=photometric, planarconfig="contig")
    assert_refused(path, "16.bit")


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
@pytest.mark.parametrize("orientation", [3, 6])
@pytest.mark.parametrize("compression", ["raw", "tiff_lzw"])
def test_orientation_is_ignored(path, kind, orientation, compression):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(LABELS).save(path, kind, exif=exif, compression=compression)
    assert_reads(path, LABELS)


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_constant_alpha_is_dropped(path, kind, mode):
    image = Image.fromarray(LABELS).convert(mode)
    image.putalpha(128)
    image.save(path, kind)
    assert_reads(path, LABELS)


@pytest.mark.parametrize("kind", ["PNG", "TIFF"])
@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_partial_alpha_is_refused(path, kind, mode):
    image = Image.fromarray(LABELS).convert(mode)
    image.putalpha(Image.fromarray(LABELS * 85))
    image.save(path, kind)
    assert_refused(path, "partly transparent")


@pytest.mark.parametrize("kind", ["PNG", "TIFF", "WEBP"])
@pytest.mark.parametrize(("colour", "label"), [([1, 2, 3], 1 + 256 * 2 + 65_536 * 3), ([7, 7, 7], 7)])
def test_transparent_pixels_are_one_label_apart_from_black(path, kind, colour, label):
    pixels = np.uint8([[[9, 8, 7, 0], [0, 0, 0, 0], [0, 0, 0, 255], [*colour, 255]]])
    Image.fromarray(pixels).save(path, kind, lossless=True)
    assert_reads(path, [-1, -1, 0, label])


@pytest.mark.parametrize("kind", ["PNG", "GIF", "WEBP"])
def test_an_animation_is_refused(path, kind):
    first, second = (Image.fromarray(LABELS * scale) for scale in (80, 9))
    first.save(path, kind, save_all=True, append_images=[second], lossless=True)
    assert_refused(path, "animated")


@pytest.mark.parametrize(
    ("bits", "colour_type", "row_bytes"), [(1, 0, 2), (8, 0, 9), (16, 0, 18), (8, 2, 27), (8, 6, 36)]
)
@pytest.mark.parametrize("byte", [b"\0", b"\xff"])
def test_a_png_that_lacks_rows_is_refused(path, bits, colour_type, row_bytes, byte):
    write_png(path, [byte * row_bytes] * 4, 9, bits, colour_type)
    assert read_labels(path).shape == (1, 4, 9)
    write_png(path, [byte * row_bytes] * 4, 9, bits, colour_type, height=5)
    assert_refused(path, "truncated")


def test_an_interlaced_png_needs_every_pass(path):
    passes = [b"\1", b"\2", b"\3\4"]
    write_png(path, passes, 2, 8, 0, height=2, interlaced=True)
    assert_reads(path, [[1, 2], [3, 4]])
    write_png(path, passes[:2], 2, 8, 0, height=2, interlaced=True)
    assert_refused(path, "truncated")


@pytest.mark.parametrize("frame_too", [False, True])
def test_a_gif_that_lacks_rows_is_refused(path, frame_too):
    write("gif", path)
    path.write_bytes(
        path.read_bytes().replace(struct.pack("<HH", 16, 12), struct.pack("<HH", 16, 13), 1 + frame_too)
    )
    assert_refused(path, "truncated")


def test_a_grey_gif_gives_its_greys_however_its_palette_is_numbered(path):
    Image.fromarray(LABELS * 85).save(path, "GIF")
    assert_reads(path, LABELS * 85)


def test_a_colour_gif_gives_its_indices(path):
    image = Image.fromarray(LABELS)
    image.putpalette([0, 0, 0, 128, 0, 0, 0, 128, 0, 128, 128, 0])
    image.save(path, "GIF")
    assert_reads(path, LABELS)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P5 3 1 3\n\0\1\3", [0, 1, 3]),
        (b"P5\n# 9 9\n2 1\n1000\n\0\1\3\xe8", [1, 1000]),
        (b"P5 2 1 65535 \1\0\xff\xff", [256, 65_535]),
        (b"P2 3 1 20\n0 7 20\n", [0, 7, 20]),
        (b"P6 2 1 9\n\1\2\3\0\0\0", [1 + 256 * 2 + 65_536 * 3, 0]),
        (b"P3 1 1 255\n1 2 3", [1 + 256 * 2 + 65_536 * 3]),
        (b"P1 3 1\n1 0 1\n", [0, 1, 0]),
    ],
)
def test_pgm_and_ppm_are_not_stretched(path, content, expected):
    path.write_bytes(content)
    assert_reads(path, expected)


@pytest.mark.parametrize(
    ("content", "match"),
    [
        (b"P2 2 2 9\n1 2 3\n", "truncated"),
        (b"P5 1 1 9\n\1" * 2, "several images"),
        (b"P6 1 1 999\n" + bytes(6), "16-bit"),
    ],
)
def test_pgm_and_ppm_that_are_refused(path, content, match):
    path.write_bytes(content)
    assert_refused(path, match)
