"""Write a file whole or not at all."""

import csv
import io
import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from epr_torch._cli.errors import UsageError
from epr_torch._cli.pairing import format_of


def check_output(path: Path, inputs: Iterable[str] = ()) -> None:
    """Refuse, before the work, a path that cannot be written, is among `inputs` or is a label file in one."""
    try:
        if path.is_dir():
            raise UsageError(f"Cannot write {path}: it is a folder. Give a file name.")
        if path.exists():
            places = [path, *path.resolve().parents] if format_of(path.name) else [path]
            if any(_same_file(place, other) for other in inputs for place in places):
                raise UsageError(f"Cannot write {path}: it is one of the inputs. Choose another name.")
            if not os.access(path, os.W_OK):
                raise UsageError(f"Cannot write {path}: it is read-only.")
        if not _is_stream(path):
            with _draft(path) as (draft, _):
                draft.touch()
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}.") from None


def write_file(path: Path, content: bytes) -> None:
    """Put `content` at `path`. If that fails or is interrupted, an earlier file stays as it was."""
    try:
        if _is_stream(path):
            path.write_bytes(content)
            return
        with _draft(path) as (draft, final):
            draft.write_bytes(content)
            with suppress(FileNotFoundError):
                shutil.copymode(final, draft)
            draft.replace(final)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table as UTF-8, with an empty field for None."""
    text = io.StringIO()
    csv.writer(text).writerows([header, *(map(_inert, row) for row in rows)])
    write_file(path, text.getvalue().encode())


def _inert(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


@contextmanager
def _draft(path: Path) -> Iterator[tuple[Path, Path]]:
    """A temporary path on the same file system as the file that `path` leads to, and that file."""
    final = Path(os.path.realpath(path))
    # A folder, because a temporary file would keep its owner-only permissions.
    with tempfile.TemporaryDirectory(prefix=".epr-", dir=final.parent) as folder:
        yield Path(folder, final.name), final


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe or a device, which must be written to and never replaced."""
    return path.exists() and not path.is_file()


def _same_file(path: Path, other: str) -> bool:
    try:
        return path.samefile(other)
    except OSError:
        return False
