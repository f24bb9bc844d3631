"""Which target files belong to which prediction."""

import os
import unicodedata
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, takewhile
from pathlib import Path
from posixpath import basename
from typing import NamedTuple

from epr_torch._cli.console import counted, some, warn
from epr_torch._cli.errors import Problems, UsageError, describe
from epr_torch.io._formats import EXTENSIONS, Format

# The paths of the files with each name. They are strings, which take a fraction of a Path's memory.
_Index = dict[str, list[str]]
_FORMATS = ", ".join(sorted(EXTENSIONS))


class Pair(NamedTuple):
    """One image: its relative path without suffix and extension, and its files."""

    name: str
    pred: str
    targets: tuple[str, ...]
    hint: str = ""
    """What to add to an error: the files of the same name that were passed over."""

    @property
    def files(self) -> tuple[str, ...]:
        return self.pred, *self.targets


def pair_files(
    pred: Path,
    targets: Sequence[Path],
    problems: Problems,
    *,
    pred_suffix: str = "",
    target_suffix: str = "",
    warn: Callable[[str], None] = warn,
) -> list[Pair]:
    """Pair the predictions with their targets, in order of name. Those that cannot be are `problems`."""
    _check_kinds(pred, targets)
    unreadable: dict[str, str] = {}
    if pred.is_dir():
        preds, unreadable = _index(pred, pred_suffix, problems)
    else:
        name = _name(pred.name, pred_suffix) or _split_extension(pred.name)[0]
        if not targets[0].is_dir():
            return [Pair(name, str(pred), tuple(map(str, targets)))]
        preds = {name: [str(pred)]}
    folders = [_index(folder, target_suffix, problems)[0] for folder in targets]
    target_names = sorted(set().union(*folders))
    partners = _partners(preds, target_names)

    pairs, strays = [], []
    pred_flag, target_flag = f"--pred-suffix {pred_suffix}", f"--target-suffix {target_suffix}"
    for name, every in sorted(preds.items()):
        partner = partners.get(name)
        of_targets = [folder[partner] for folder in folders if partner in folder]
        files, found = _preferred(every), [_preferred(paths) for paths in of_targets]
        if not found and pred.is_dir() and _is_optional(files[0]):
            strays.append(files[0])
        elif not found:
            problems.add(name, f"{files[0]} has no target. {_candidates(name, target_names, folders)}")
        elif clash := next((paths for paths in (files, *found) if len(paths) > 1), None):
            flags = " or ".join(_picking(pred_flag if clash is files else target_flag, path) for path in clash)
            problems.add(name, f"{' and '.join(clash)} have the same name. Remove one, or choose with {flags}.")
        else:
            chosen = files[0], *(paths[0] for paths in found)
            sides = [(pred_flag, every), *((target_flag, paths) for paths in of_targets)]
            hint = "".join(
                f" To read {path} instead, pass {_picking(flag, path)}."
                for flag, paths in sides
                for path in paths
                if path not in chosen
            )
            pairs.append(Pair(name, chosen[0], chosen[1:], hint))

    if strays and not pairs and not problems:
        raise UsageError(f"No file of {pred} has a target. {_candidates(min(preds), target_names, folders)}")
    if strays:
        warn(f"Left out {counted(len(strays), 'file')} without a target: {some(strays)}.")
    unmatched = sorted(set(target_names) - set(partners.values())) if pred.is_dir() else []
    for name in filter(unreadable.__contains__, unmatched):
        problems.add(name, f"{unreadable[name]} is not in a label format. Save it as one of {_FORMATS}.")
    if unused := [name for name in unmatched if name not in unreadable]:
        warn(f"Left out {counted(len(unused), 'target')} without a prediction: {some(unused)}.")
    for path, folder in zip(targets, folders, strict=True):
        if absent := [pair.name for pair in pairs if partners[pair.name] not in folder]:
            warn(f"{path} lacks {counted(len(absent), 'image')}, scored with fewer annotators: {some(absent)}.")
    return pairs


def find_photographs(folder: Path, names: Collection[str]) -> dict[str, str]:
    """Each image's file in `folder`. Its name may have one more ending, such as _leftImg8bit or _0000."""
    if len(names) == 1 and folder.is_file():
        return dict.fromkeys(names, str(folder))
    if not folder.is_dir():
        raise UsageError(f"--images: {folder} is not a folder. Give the one that holds the photographs.")
    listing = _walk(str(folder), "", frozenset(), Problems())
    files = {_name(relative, "") or relative: path for relative, path in listing if format_of(relative)}
    found: dict[str, str] = {}
    for paths in ({name.rpartition("_")[0]: path for name, path in reversed(files.items())}, files):
        found |= {name: paths[partner] for name, partner in _partners(names, paths).items()}
    if missing := [name for name in names if name not in found]:
        warn(f"{folder} has no photograph of {counted(len(missing), 'image')}: {some(missing)}.")
    return found


def format_of(path: str) -> Format | None:
    """The label format that a file's extension names."""
    return EXTENSIONS.get(_split_extension(path)[1].lower())


def _is_optional(path: str) -> bool:
    return bool((format := format_of(path)) and format.optional)


def _preferred(paths: list[str]) -> list[str]:
    """Of files with one name, those that are not in a format of previews and scans, if there are any."""
    return [path for path in paths if not _is_optional(path)] or paths


def _picking(flag: str, path: str) -> str:
    """A suffix flag and its value, extended so that it takes this file alone."""
    return flag + _split_extension(path)[1]


def _partners(preds: Collection[str], targets: Collection[str]) -> dict[str, str]:
    """Each prediction's name among the targets: its own, or the only one that differs by leading folders.

    `a` finds `city/a`. But `bonn/a` does not find `ulm/a`, which is another image.
    """
    known = set(targets)
    partners = {name: name for name in preds if name in known}
    if len(partners) < len(preds):
        uses = Counter(basename(name) for name in chain(preds, targets))
        by_base = {basename(name): name for name in targets}
        for name in preds:
            other = by_base.get(basename(name))
            if other and uses[basename(name)] == 2 and (other.endswith(f"/{name}") or name.endswith(f"/{other}")):
                partners[name] = other
    return partners


def _check_kinds(pred: Path, targets: Sequence[Path]) -> None:
    for path in (pred, *targets):
        try:
            path.stat()
        except OSError as error:
            raise UsageError(describe(error)) from None
    # Both come from a shell pattern, whose files would pass for annotators of one image.
    files = [str(path) for path in targets if not path.is_dir()]
    if files and (pred.is_dir() or len(files) < len(targets)):
        raise UsageError(
            f"Got both folders and target files ({some(files)}). Give one prediction file and its target "
            "files, or give folders for all the targets."
        )


def _index(folder: Path, suffix: str, problems: Problems) -> tuple[_Index, dict[str, str]]:
    """A folder's label files by name, and likewise the files that have another extension."""
    index: _Index = {}
    unreadable, others = {}, []
    for relative, path in _walk(str(folder), "", frozenset(), problems):
        name = _name(relative, suffix)
        if name and format_of(relative):
            index.setdefault(name, []).append(path)
        elif name:
            unreadable[name] = path
        if not index:
            others.append(relative)
    if not index:
        wanted = f"whose names end in {suffix!r}" if suffix else f"({_FORMATS})"
        raise UsageError(f"{folder} has no label files {wanted}." + (f" It has {some(others)}." if others else ""))
    return index, unreadable


def _walk(folder: str, prefix: str, above: frozenset[str], problems: Problems) -> Iterator[tuple[str, str]]:
    """The relative and the full path of each file that is not hidden. Follows links, but not in circles."""
    real = os.path.realpath(folder)
    if real in above:
        return
    try:
        with os.scandir(folder) as listing:
            entries = sorted((entry.name, entry.path) for entry in listing if not entry.name.startswith("."))
    except OSError as error:
        problems.add(prefix or folder, describe(error))
        return
    for name, path in entries:
        if os.path.isdir(path):  # noqa: PTH112 (unlike Path.is_dir, it never raises)
            yield from _walk(path, f"{prefix}{name}/", above | {real}, problems)
        elif os.path.isfile(path) or not os.path.exists(path):  # noqa: PTH110, PTH113
            # A broken link is reported when it is read. A named pipe would block for ever.
            yield prefix + name, path


def _split_extension(relative: str) -> tuple[str, str]:
    if relative.lower().endswith(".nii.gz"):
        return relative[:-7], relative[-7:]
    return os.path.splitext(relative)  # noqa: PTH122 (a Path would turn "/" into "\\" on Windows)


def _name(relative: str, suffix: str) -> str | None:
    """A path without its extension and `suffix`, which may include the extension. None if it lacks `suffix`."""
    # macOS stores an accent apart from its letter.
    relative, suffix = (unicodedata.normalize("NFC", text) for text in (relative, suffix))
    stem, extension = _split_extension(relative)
    if suffix.lower().endswith(extension.lower()):
        suffix = suffix[: len(suffix) - len(extension)]
    return stem.removesuffix(suffix) if stem.endswith(suffix) else None


def _candidates(name: str, names: Sequence[str], folders: Sequence[_Index]) -> str:
    """Point to the targets whose names start most like `name`: its neighbours among the sorted `names`."""
    at = bisect_left(names, name)
    neighbours = names[max(0, at - 4) : at + 4]
    shared = {other: sum(takewhile(bool, map(str.__eq__, name, other))) for other in neighbours}
    nearest = [other for other, length in shared.items() if length == max(shared.values())]
    paths = [next(folder[other][0] for folder in folders if other in folder) for other in nearest]
    return (
        f"Nearest by name: {some(paths, limit=4)}. Files pair by relative path, or by a file name that is "
        "unique on both sides; for names that end differently, use --pred-suffix and --target-suffix."
    )
