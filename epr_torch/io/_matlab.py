"""Read MATLAB files of versions 5 to 7.

SciPy tells the sizes of top-level variables only, though a small cell array can hold huge compressed matrices,
and it crashes the process on an element of the wrong type. So the headers are walked here first, following
MathWorks' "MAT-File Format".
"""

import io
import math
import os
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from epr_torch._inputs.contents import Contents
from epr_torch.io._arrays import as_maps, stack
from epr_torch.io._checks import MAX_PIXELS, RefusedError, check_parts, check_pixels, choose_key, reading
from epr_torch.io._formats import Request

_HEADER_BYTES = 128
_CHUNK_BYTES = 2**16
_SMALL_BYTES = 2**23  # A file that inflates to no more than this is inflated in memory.
_NAME_BYTES = 2**16  # Room for what is not pixels, such as a struct's field names.

# Types of data element, then classes of array.
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX = 1 << 11


def load_variables(path: str | os.PathLike[str], *, max_pixels: int = MAX_PIXELS) -> dict[str, Any]:
    """Load a file's variables as `scipy.io.loadmat` does, with the limit and errors of `read_labels`."""
    with reading(path) as file:
        return _load(file, max_pixels)


def read_mat(file: BinaryIO, request: Request) -> Contents:
    variables = _load(file, request.max_pixels)
    key = "groundTruth" if request.key is None and "groundTruth" in variables else request.key
    value = _dense(variables[choose_key(variables, key)])
    if not value.dtype.hasobject:
        return Contents(as_maps(value, request.spatial_dims))
    return Contents(stack(_maps(value), request.spatial_dims))


def _dense(value: Any) -> np.ndarray:
    if not hasattr(value, "toarray"):
        return np.asarray(value)
    matrix = value.tocsc()
    matrix.check_format(full_check=True)  # SciPy would read and write wherever the indices point.
    if (np.diff(matrix.indptr) < 0).any():
        raise ValueError("a sparse matrix with its columns out of order")
    return matrix.toarray()


def _maps(value: np.ndarray) -> list[np.ndarray]:
    """List the matrices of a cell array, or the Segmentation fields of BSDS structs, in MATLAB's order."""
    if fields := value.dtype.names:
        if "Segmentation" not in fields:
            raise RefusedError(
                f"holds a struct with the fields {list(fields)} and no Segmentation. "
                "Save the labels as a matrix or a cell array of matrices."
            )
        value = value["Segmentation"]
    if not value.dtype.hasobject:
        return [value]
    if not all(hasattr(item, "shape") for item in value.flat):
        raise RefusedError("holds an empty struct. Save the labels as a matrix or a cell array of matrices.")
    return [plane for item in value.ravel("F") for plane in _maps(_dense(item))]


def _load(file: BinaryIO, max_pixels: int) -> dict[str, Any]:
    from scipy.io import loadmat  # Slow to import, and most runs read no .mat file.

    header = file.read(_HEADER_BYTES)
    if header[124:] in (b"\0\2IM", b"\2\0MI"):
        raise RefusedError(
            "is a version 7.3 (HDF5) MAT-file. Load it in MATLAB and save it again with save(name, '-v7')."
        )
    if header[124:] not in (b"\0\1IM", b"\1\0MI"):
        raise ValueError("no header of a version 5 to 7 MAT-file")
    byte_order = "<" if header.endswith(b"IM") else ">"
    file = _inflate_if_small(file, byte_order)
    _HeaderCheck(file, byte_order, max_pixels).visit_file()
    file.seek(0)
    return {name: value for name, value in loadmat(file).items() if not name.startswith("__")}


def _inflate_if_small(file: BinaryIO, byte_order: str) -> BinaryIO:
    """Spare an ordinary file from being inflated twice, for the check and again by SciPy."""
    if file.seek(0, os.SEEK_END) > _SMALL_BYTES:
        return file
    file.seek(0)
    inflated = io.BytesIO()
    inflated.write(file.read(_HEADER_BYTES))
    while tag := file.read(8):
        kind, size = struct.unpack(f"{byte_order}2I", tag)
        room = _SMALL_BYTES - inflated.tell()
        if kind != _COMPRESSED or size >= room:
            return file
        stream = zlib.decompressobj()
        inflated.write(stream.decompress(file.read(size), room))
        if not stream.eof:
            return file
    return inflated


class _Inflater:
    """Read or skip forward in a zlib stream, inflating no further than needed and keeping little."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._zlib = zlib.decompressobj()
        self._buffer = b""
        self._at = 0  # From the buffer's start. It may lie beyond its end.

    def seek(self, offset: int, whence: int) -> None:
        assert whence == os.SEEK_CUR
        self._at += offset

    def read(self, size: int) -> bytes:
        while len(self._buffer) < self._at + size:
            source = self._zlib.unconsumed_tail or self._file.read(_CHUNK_BYTES)
            if self._zlib.eof or not source:
                raise EOFError("a compressed variable ends early")
            passed = min(self._at, len(self._buffer))
            self._buffer = self._buffer[passed:] + self._zlib.decompress(source, _CHUNK_BYTES)
            self._at -= passed
        self._at += size
        return self._buffer[self._at - size : self._at]


class _HeaderCheck:
    """Visit a file's elements in SciPy's order, and stop at one that is out of place or too large."""

    def __init__(self, file: BinaryIO, byte_order: str, max_pixels: int) -> None:
        self._file = file
        self._stream: BinaryIO | _Inflater = file
        self._byte_order = byte_order
        self._max_pixels = max_pixels
        self._pixels = 0
        self._matrices = 0

    def visit_file(self) -> None:
        position, end = _HEADER_BYTES, self._file.seek(0, os.SEEK_END)
        while position < end:
            self._file.seek(position)
            self._stream = self._file
            kind, size = self._words(2)
            if kind == _COMPRESSED:
                self._stream = _Inflater(self._file)
                kind, _ = self._words(2)
            self._visit_matrix(kind)
            position += 8 + size
        if position > end:
            raise EOFError("the last variable ends early")

    def _visit_matrix(self, kind: int, *, empty: bool = False) -> None:
        self._matrices += 1
        check_parts(self._matrices)
        if kind != _MATRIX:
            raise ValueError("something else in place of a matrix")
        if empty:
            return
        flags = self._words(4)[2]
        array_class, is_complex = flags & 0xFF, bool(flags & _COMPLEX)
        if array_class == _OPAQUE:
            self._skip(3)
            self._visit_children(1)
            return
        count = math.prod(self._integers())
        self._skip(1)  # The name.
        if array_class in (_CELL, _FUNCTION):
            self._visit_children(count if array_class == _CELL else 1)
        elif array_class in (_STRUCT, _OBJECT):
            check_parts(count)
            self._skip(array_class == _OBJECT)  # The name of its class.
            [name_bytes] = self._integers()
            self._visit_children(count * (self._skip(1) // name_bytes))
        else:
            self._pixels += count
            check_pixels(self._pixels, self._max_pixels)
            arrays = 1 if array_class == _CHAR else is_complex + (3 if array_class == _SPARSE else 1)
            self._skip(arrays, values=count)

    def _visit_children(self, count: int) -> None:
        check_parts(count)
        for _ in range(count):
            kind, size = self._words(2)
            self._visit_matrix(kind, empty=size == 0)

    def _tag(self, values: int = 0) -> tuple[int, int]:
        """The bytes of data in the next plain element, and how many more pad it."""
        [kind] = self._words(1)
        if kind >> 16:  # Up to four bytes of data are packed into the tag itself.
            kind, size, room = kind & 0xFFFF, kind >> 16, 4
        else:
            [size] = self._words(1)
            room = size + -size % 8
        if kind not in _PLAIN_TYPES or size > min(room, 8 * values + _NAME_BYTES):
            raise ValueError("a matrix does not match its header")
        return size, room - size

    def _skip(self, elements: int, values: int = 0) -> int:
        """Pass over plain elements of at most so many values, and give the size of the last."""
        size = 0
        for _ in range(elements):
            size, padding = self._tag(values)
            self._stream.seek(size + padding, os.SEEK_CUR)
        return size

    def _integers(self) -> tuple[int, ...]:
        size, padding = self._tag()
        if size < 4:
            raise ValueError("a matrix without a size")
        return self._words((size + padding) // 4)[: size // 4]

    def _words(self, count: int) -> tuple[int, ...]:
        return struct.unpack(f"{self._byte_order}{count}I", self._stream.read(4 * count))
