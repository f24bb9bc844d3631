"""The table of file formats.

To add one, write `read_x(file, request) -> Contents` and give it a row here. It calls `check_pixels` on what
its header says before it decodes anything, and may raise any error on a damaged file. A writer in
tests/io/files.py then puts it through the tests of limits, truncation and fuzzing.
"""

from typing import NamedTuple


class Request(NamedTuple):
    """What a format's reader is asked for."""

    max_pixels: int
    key: str | None = None
    spatial_dims: int = 2
    objects: bool = False
    """Whether the first axis counts object masks, of which there may be none."""


class Format(NamedTuple):
    name: str
    signature: bytes
    """A pattern for the file's first bytes. Reading goes by this alone."""
    reader: str
    """As `module:function`, so that a decoder is imported only for a file that needs it."""
    extensions: tuple[str, ...]
    """For finding label files in a folder."""
    optional: bool = False
    """Folders often hold previews or scans in this format, so its files give way to the others'."""
    keyed: bool = False
    """Whether a file holds arrays by name."""


FORMATS = (
    Format("PNG", rb"\x89PNG", "_images:read_png", (".png",)),
    Format("TIFF", rb"II[*+]\0|MM\0[*+]", "_tiff:read_tiff", (".tif", ".tiff")),
    Format("BMP", rb"BM", "_images:read_bmp", (".bmp",)),
    Format("JPEG", rb"\xff\xd8\xff", "_images:read_jpeg", (".jpg", ".jpeg")),
    Format("GIF", rb"GIF8[79]a", "_images:read_gif", (".gif",), optional=True),
    Format("PGM, PPM", rb"P[1-6][\s#]", "_images:read_netpbm", (".pbm", ".pgm", ".ppm", ".pnm"), optional=True),
    Format("WebP", rb"RIFF....WEBP", "_images:read_webp", (".webp",), optional=True),
    # A header begins with its own size, 348 or 540, in either byte order. No other format comes in gzip.
    Format(
        "NIfTI",
        rb"\x5c\x01\0\0|\0\0\x01\x5c|\x1c\x02\0\0|\0\0\x02\x1c|\x1f\x8b",
        "_nifti:read_nifti",
        (".nii", ".nii.gz"),
        optional=True,
    ),
    Format(".npy", rb"\x93NUMPY", "_numpy:read_npy", (".npy",)),
    Format(".npz", rb"PK", "_numpy:read_npz", (".npz",), keyed=True),
    Format(".mat", rb"MATLAB", "_matlab:read_mat", (".mat",), keyed=True),
)

EXTENSIONS = {extension: format for format in FORMATS for extension in format.extensions}
