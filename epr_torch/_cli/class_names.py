"""Read a file of class names, as an editor or a spreadsheet saved it."""

import codecs
import re
from pathlib import Path

from epr_torch._cli.errors import UsageError, describe

_FORM = "Save it as plain text with one name a line, in the order of the labels from 0."
_MAX_BYTES = 2**26
# UTF-32's first mark begins with UTF-16's.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_HEADING = re.compile(r"(?i)(#|```|sep=).*|(class(es)?|labels?|categor(y|ies)|names?)([ _]?(names?|labels?))?:?")
_WITH_NUMBER = re.compile(r"\d+[.:)=]?\s+\D.*|\d+\s*[,;:=|].*|.*[,;:=|]\s*\d+")


def read_class_names(path: Path) -> list[str]:
    """The names, in the order of the labels. Whatever could shift them against the labels is refused."""
    try:
        with path.open("rb") as file:
            return _names(_text(file.read(_MAX_BYTES + 1)))
    except OSError as error:
        raise UsageError(f"--class-names: {describe(error)}") from None
    except ValueError as error:
        raise UsageError(f"--class-names: {path} {error}. {_FORM}") from None


def _text(content: bytes) -> str:
    marked = [encoding for marks, encoding in _MARKS.items() if content.startswith(marks)]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252"]:  # The second is Excel's "CSV" on Windows.
        try:
            text = content.decode(encoding).removesuffix("\x1a")
        except UnicodeDecodeError:
            continue
        if len(content) <= _MAX_BYTES and not re.search(r"[\x00-\x08\x0e-\x1f]", text):
            return text
    raise ValueError("is not text in UTF-8")


def _names(text: str) -> list[str]:
    if text.lstrip().startswith(("[", "{", "<")):
        raise ValueError("looks like JSON or markup")
    names = [_name(line, number) for number, line in enumerate(text.splitlines(), 1)]
    while names and not names[-1]:
        names.pop()
    if not names:
        raise ValueError("has no names")
    if "" in names:
        raise ValueError(f"has no name in line {names.index('') + 1}, which would be label {names.index('')}")
    if _HEADING.fullmatch(names[0]):
        raise ValueError(f"starts with the heading {names[0]!r}, which would be label 0")
    if all(re.search(r"[,;]", name) for name in names):
        raise ValueError(f"has several columns, as in {names[0]!r}")
    if len(names) > 1 and all(map(_WITH_NUMBER.fullmatch, names[1:])):
        raise ValueError(f"has numbers beside its names, as in {names[1]!r}")
    return names


def _name(line: str, number: int) -> str:
    """A line without the quotes and the empty cells that a spreadsheet adds. A name may hold commas."""
    text = line.replace("\N{NO-BREAK SPACE}", " ").strip().strip(",;").strip()
    if quoted := re.fullmatch(r'"((?:[^"]|"")*)"(?:[\t,;]"")*', text):
        return quoted[1].replace('""', '"').strip()
    if "\t" in text or text.startswith('"'):
        raise ValueError(f"has several columns, or an open quote, in line {number}")
    return text
