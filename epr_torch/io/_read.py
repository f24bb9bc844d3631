"""Recognise a file by its first bytes and hand it to its reader.

PyTorch, NumPy and the decoders are imported only once a file is read, so that the command line starts at once.
"""

import os
import re
import warnings
from numbers import Real
from pkgutil import resolve_name
from typing import TYPE_CHECKING, BinaryIO

from epr_torch._inputs.contents import Contents
from epr_torch._options import Options
from epr_torch.io._checks import MAX_PIXELS, RefusedError, reading, refuse_pickle
from epr_torch.io._formats import FORMATS, Format, Request

if TYPE_CHECKING:
    import torch

_PICKLES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


def read_labels(
    path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS, key: str | None = None, spatial_dims: int = 2
) -> "torch.Tensor":
    """Read the label maps of one image or volume.

    The format is told from the content: PNG, TIFF, BMP, JPEG, GIF, PGM, PPM, WebP, NIfTI, .npy, .npz or .mat.
    Values come as stored: a palette image gives its indices, a colour image ``R + 256 G + 65536 B`` (its grey
    values if it is all grey), and transparent pixels are -1. Nothing is turned or unpickled. Safe to call from
    several threads.

    Args:
        path: The file to read.
        max_pixels: Refuse, from its headers, a file with more pixels than this in all its maps together.
            The default is 2**28, or 16,384 x 16,384.
        key: The array to take from a .npz or .mat file that holds several.
        spatial_dims: 3 to read a volume. Three axes are then one volume, and a 2-D file has a depth of 1.

    Returns:
        A contiguous ``(K, H, W)`` or ``(K, D, H, W)`` tensor with one map per annotator, in the first of
        uint8, int16, int32 and int64 that holds its labels.

    Raises:
        OSError: The file cannot be opened.
        ValueError: The file is corrupt, too large, ambiguous, or holds something other than labels.

    Warns:
        InputWarning: The file is lossy (`LossyFileWarning`), looks anti-aliased, or says that it is a stack.
    """
    import torch

    from epr_torch._inputs import slips
    from epr_torch._inputs.slips.given import Given

    if not isinstance(max_pixels, Real) or not max_pixels > 0:
        raise ValueError(f"`max_pixels` must be a positive number, got {max_pixels!r}.")
    if not isinstance(key, str | None):
        raise ValueError(f"`key` must be the name of an array, got {key!r}.")
    if spatial_dims not in (2, 3):
        raise ValueError(f"`spatial_dims` must be 2 or 3, got {spatial_dims!r}.")
    contents = read_file(path, Request(max_pixels, key, int(spatial_dims)))
    for slip, message in slips.find(Given("file", [], [], Options(), file=contents)):
        warnings.warn(f"{path}: {message}", slip.category, stacklevel=2)
    return torch.from_numpy(contents.values)


def read_file(path: str | os.PathLike[str], request: Request, *, fractions: bool = False) -> Contents:
    """A file's contents, with values that PyTorch can take: labels, or with `fractions` also other floats."""
    from epr_torch.io._arrays import as_labels

    with reading(path) as file:
        format = recognise(file)
        if request.key is not None and not format.keyed:
            raise RefusedError(f"is a {format.name} file, and only .npz and .mat have keys. Leave out the key.")
        contents = resolve_name(f"{__package__}.{format.reader}")(file, request)
        return contents._replace(values=as_labels(contents.values, fractions=fractions))


def recognise(file: BinaryIO) -> Format:
    start = file.read(16)
    file.seek(0)
    if not start:
        raise RefusedError("is empty. Copy or save it again.")
    if start.startswith(_PICKLES):
        refuse_pickle()
    for format in FORMATS:
        if re.match(format.signature, start, re.DOTALL):
            return format
    *names, last = (format.name for format in FORMATS)
    raise RefusedError(f"is not a {', '.join(names)} or {last} (version 5 to 7) file. Save it as one.")
