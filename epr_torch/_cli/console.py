"""What is shown on the terminal: results on standard output, everything else on standard error."""

import json
import logging
import re
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from epr_torch import __version__


def printable(text: str) -> str:
    """`text` with control characters, and a file name's bytes that are not UTF-8, written as \\xNN."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\udc80-\udcff]", lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def counted(number: int, noun: str) -> str:
    """Such as "1 image" or "2,000 images"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Sequence[str], limit: int = 3) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:limit]) + (f" and {len(names) - limit:,} more" if len(names) > limit else "")


def in_flags(error: Exception | str) -> str:
    """The text of an error or a warning, in its wording for the command line if it has one."""
    message = error.args[0] if isinstance(error, Exception) and error.args else error
    return getattr(message, "with_flags", str(error))


def note(message: str) -> None:
    """Write a line to standard error, above the progress bar if there is one."""
    line = f"epr: {printable(message)}\n"
    # A wrong call should not wait for the import of tqdm.
    write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
    write(line, file=sys.stderr, end="")


def error(message: str) -> None:
    note(f"error: {message}")


def warn(message: str) -> None:
    note(f"warning: {message}")


def warn_of_unscored(names: Sequence[str], unit: str) -> None:
    if names:
        count = counted(len(names), unit)
        warn(f"Left {count} out of the mean, because no pair of pixels is labelled: {some(names)}.")


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each Python warning as one line."""
    decoder = logging.getLogger("tifffile")  # It logs the faults that we refuse, without naming the file.
    level = decoder.level
    decoder.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: warn(in_flags(message))
            yield
    finally:
        decoder.setLevel(level)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str | int | float | None]]) -> None:
    """Print a table whose first column names its rows. None is a missing value."""
    lines = [[_cell(value) for value in row] for row in (header, *rows)]
    first, *others = (max(map(len, column)) for column in zip(*lines, strict=True))
    for name, *cells in lines:
        print("  ".join([name.ljust(first), *map(str.rjust, cells, others)]).rstrip())


def print_paragraph(sentences: Iterable[str]) -> None:
    """Print an empty line, and then each sentence on a line of its own."""
    print("", *map(_encodable, sentences), sep="\n")


def _encodable(text: str) -> str:
    encoding = sys.stdout.encoding or "utf-8"
    return printable(text).encode(encoding, "backslashreplace").decode(encoding)


def _cell(value: str | int | float | None) -> str:
    if isinstance(value, str):
        return _encodable(value)
    if value is None:
        return "-"
    return f"{value:,}" if isinstance(value, int) else f"{value:.4f}"


def print_json(report: Mapping[str, Any]) -> None:
    """Print a report after the version. A missing value must be None, since JSON has no NaN."""
    # In one piece, so that an interruption while it is being encoded prints nothing.
    print(json.dumps({"version": __version__, **report}, allow_nan=False))
