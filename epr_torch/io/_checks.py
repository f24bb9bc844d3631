"""The size limits, errors and warnings that every format shares."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NoReturn

from epr_torch._warnings import format_message

MAX_PIXELS = 2**28  # 16,384 x 16,384
MAX_PARTS = 10_000  # Pages and cells cost time and memory however few pixels they hold.
_KEYS_LISTED = 30


class RefusedError(Exception):
    """Why a file is not read, and the way out. `reading` adds the file's name."""


class MissingRowsError(EOFError):
    """The data ends before the image does. Decoders would fill the rest with label 0."""

    def __str__(self) -> str:
        return "fewer rows than its header says"


@contextmanager
def reading(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a file, and turn whatever goes wrong in decoding it into a ValueError that names it."""
    with Path(path).open("rb") as file:
        try:
            yield file
        except RefusedError as error:
            raise ValueError(format_message("{path}: {problem}", path=path, problem=error.args[0])) from None
        except ImportError as error:
            package = {"PIL": "pillow"}.get(name := (error.name or "").partition(".")[0], name)
            raise ValueError(
                f"{path}: needs a package that is missing ({error}). Run `pip install {package}`."
            ) from error
        except MemoryError as error:
            raise ValueError(f"{path}: does not fit in memory. Split it into smaller files.") from error
        except Exception as error:  # Decoders raise anything from SyntaxError to zlib.error.
            cause = str(error) or type(error).__name__
            raise ValueError(f"{path}: is truncated or corrupt ({cause}). Copy or save it again.") from error


def check_pixels(pixels: int, max_pixels: int) -> None:
    if pixels > max_pixels:
        raise RefusedError(
            f"holds at least {pixels:,} pixels, over the limit of {max_pixels:,}. "
            "If you trust the file, raise max_pixels (--max-pixels on the command line)."
        )


def check_parts(parts: int) -> None:
    if parts > MAX_PARTS:
        raise RefusedError(
            f"holds more than {MAX_PARTS:,} pages or matrices. Save each image's labels in a file of its own."
        )


def choose_key(keys: Collection[str], key: str | None) -> str:
    """The array that was asked for, or else the only one."""
    if key is None and len(keys) == 1:
        return next(iter(keys))
    if key in keys:
        return str(key)
    if not keys:
        raise RefusedError("holds no array. Save the labels in it.")
    listed = ", ".join(map(repr, list(keys)[:_KEYS_LISTED])) + (", ..." if len(keys) > _KEYS_LISTED else "")
    problem = f"holds {len(keys)} arrays:" if key is None else f"has no array {key!r}, only"
    raise RefusedError(f"{problem} {listed}. Choose one by key (--pred-key or --target-key on the command line).")


def refuse_pickle() -> NoReturn:
    raise RefusedError(
        "holds pickled objects (as every .pt file does), which are not loaded because they can run code. "
        "Save a plain array with numpy.save(path, tensor.cpu().numpy())."
    )
