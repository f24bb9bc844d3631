"""The arguments that several commands share."""

import argparse
import math
import os
import re
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, get_args

from epr_torch._cli.class_names import read_class_names
from epr_torch._cli.console import counted, printable
from epr_torch._cli.errors import UsageError, describe
from epr_torch._options import (
    DEFAULT_ALPHA,
    DEFAULTS,
    BackendName,
    InputFormat,
    Options,
    Pairs,
    Regions,
    parse_options,
)
from epr_torch.io._checks import MAX_PIXELS

_LABEL, _COLOUR = r"-?\d+", r"#[0-9A-Fa-f]{6}"
_NUMBER = r"(?i:[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|nan))"
# The options that take a list: what an item looks like, and how many there are at least.
_LISTS = {
    "--window": (r"\d+", 1),
    "--ignore-index": (rf"({_LABEL}|{_COLOUR})(,({_LABEL}|{_COLOUR}))*", 1),
    "--granularity": (_NUMBER, 2),
}


def positive_integer(text: str) -> int:
    """An argparse type."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _finite(text: str) -> float:
    if not re.fullmatch(_NUMBER, text) or not math.isfinite(float(text)):
        raise argparse.ArgumentTypeError(f"must be a finite number, got {text!r}")
    return float(text)


def _sizes(text: str) -> list[float]:
    return [_finite(size) for size in text.split(",")]


def _pixels(text: str) -> int | list[int]:
    sizes = [positive_integer(size) for size in text.split(",")]
    return sizes[0] if len(sizes) == 1 else sizes


def _labels_and_colours(text: str) -> list[int | str]:
    try:
        return [item.upper() if re.fullmatch(_COLOUR, item) else int(item) for item in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must be integers, such as 255 or 11,255, or a colour, such as '#E0E0C0', got {text!r}"
        ) from None


_SHARED: dict[str, dict[str, Any]] = {
    "--ignore-index": {
        "type": _labels_and_colours,
        "action": "extend",
        "default": [],
        "metavar": "LABELS",
        "help": "the labels that mark unlabelled pixels in the targets, such as 255 or 11,255, or a colour, "
        "such as '#E0E0C0'",
    },
    "--spatial-dims": {
        "type": int,
        "choices": (2, 3),
        "default": 2,
        "help": "3 if each file is one volume (default: 2)",
    },
    "--threshold": {
        "type": _finite,
        "metavar": "T",
        "help": "give a prediction's values above T one label, and the others another: 127 for greys, 0.5 for "
        "probabilities",
    },
    "--target-threshold": {
        "type": _finite,
        "metavar": "T",
        "help": "the same for the targets' pixels that are not ignored",
    },
    "--alpha": {
        "type": float,
        "default": DEFAULT_ALPHA,
        "help": "the size of the window in which pairs of pixels are sampled, as a share "
        "of the mean region size (default: %(default)s)",
    },
    "--beta": {"type": float, "help": "the step between sampled pixels, in the same unit (default: alpha / 10)"},
    "--regions": {
        "choices": get_args(Regions),
        "default": "label",
        "help": "what counts as one region for the mean region size: all pixels of a label (default), or each "
        "connected component",
    },
    "--granularity": {
        "type": _sizes,
        "metavar": "SIZES",
        "help": "a fixed mean region size in pixels, in place of each image's own: HEIGHT WIDTH, and DEPTH first "
        "for volumes",
    },
    "--window": {
        "type": _pixels,
        "metavar": "PIXELS",
        "help": "the size of the window in pixels, in place of the four options above: one number, or one for "
        "each axis",
    },
    "--pairs": {
        "choices": get_args(Pairs),
        "default": "awps",
        "help": "awps samples pairs of nearby pixels (default), and all takes every pair",
    },
    "--input-format": {
        "choices": get_args(InputFormat),
        "default": "index",
        "help": "what a file with several maps holds: annotators, one-hot classes, or one mask for each object. "
        "The default, index, reads annotators, but refuses maps that look one-hot",
    },
    "--pred-key": {"metavar": "KEY", "help": "the array to take from a prediction's .npz or .mat file"},
    "--target-key": {"metavar": "KEY", "help": "the same for the targets"},
    "--pred-suffix": {
        "default": "",
        "metavar": "TEXT",
        "help": "take only the predictions whose names end in this text, and drop it to find their targets",
    },
    "--target-suffix": {"default": "", "metavar": "TEXT", "help": "the same for the targets"},
    "--max-pixels": {
        "type": positive_integer,
        "default": MAX_PIXELS,
        "metavar": "N",
        "help": "refuse a file with more pixels than this (default: %(default)s)",
    },
    "--device": {"default": "cpu", "help": "where to score, such as cuda (default: cpu)"},
    "--backend": {
        "choices": get_args(BackendName),
        "default": "auto",
        "help": "the kernels to use (default: auto, the fastest for the device)",
    },
    "--json": {"action": "store_true", "help": "print the whole report as JSON, in place of the table"},
}


def add_shared(parser: argparse.ArgumentParser, *, without: Sequence[str] = ()) -> None:
    """Add the shared options, except the flags in `without`."""
    for flag, definition in _SHARED.items():
        if flag not in without:
            parser.add_argument(flag, **definition)


def add_classes(parser: argparse.ArgumentParser) -> None:
    """Add the options that ask for each class's score."""
    parser.add_argument(
        "--num-classes",
        dest="classes",
        type=positive_integer,
        metavar="N",
        help="also score each class: the targets' labels are the classes 0 to N - 1",
    )
    parser.add_argument(
        "--class-names",
        type=Path,
        metavar="FILE",
        help="the same, with the names in this file: one a line, in the order of the labels",
    )


def join_lists(argv: Sequence[str]) -> list[str]:
    """Turn `--ignore-index -1 255` into `--ignore-index=-1,255`, and likewise for the other lists.

    Left to itself, argparse either takes a fixed number of values or swallows the paths that follow.
    """
    joined: list[str] = []
    for word in argv:
        flag, equals, items = joined[-1].partition("=") if joined else ("", "", "")
        pattern, least = _LISTS.get(flag, (None, 0))
        needed = not equals or len(items.split(",")) < least
        if pattern and re.fullmatch(pattern, word) and (needed or not os.path.lexists(word)):
            joined[-1] += f"{',' if equals else '='}{word}"
        else:
            joined.append(word)
    return joined


def ignored_colours(args: argparse.Namespace) -> list[str]:
    """The colours among `--ignore-index`, as #RRGGBB."""
    return sorted({item for item in args.ignore_index if isinstance(item, str)})


def with_classes(args: argparse.Namespace) -> tuple[Options, list[str]]:
    """The library's options, and the names of the classes if any were asked for."""
    names = [printable(name) for name in read_class_names(args.class_names)] if args.class_names else []
    if names and args.classes not in (None, len(names)):
        raise UsageError(
            f"--num-classes is {args.classes}, but {args.class_names} has {counted(len(names), 'name')}. Leave "
            "--num-classes out, and list one name for each label."
        )
    count = len(names) or args.classes
    options = metric_options(args, **({"num_classes": count} if count else {}))
    return options, names or [str(label) for label in range(options.num_classes)]


def metric_options(args: argparse.Namespace, **more: Any) -> Options:
    """The library's options among `args`. Thresholds and colours are not: they are applied in reading."""
    labels = [item for item in args.ignore_index if isinstance(item, int)]
    given = {name: value for name, value in vars(args).items() if name in DEFAULTS}
    try:
        return parse_options(**given | more | {"ignore_index": labels, "threshold": None})
    except ValueError as error:
        raise UsageError(describe(error)) from None


def settings(args: argparse.Namespace, options: Options) -> dict[str, Any]:
    """A report's "settings": the value of each shared option that the command has."""
    names = [flag[2:].replace("-", "_") for flag in _SHARED if flag != "--json"]
    values = vars(args) | {name: value for name, value in asdict(options).items() if name != "threshold"}
    shown = {name: values[name] for name in names if name in args} | {"ignore_colors": ignored_colours(args)}
    if options.num_classes:
        shown["num_classes"] = options.num_classes
    return {name: printable(value) if isinstance(value, str) else value for name, value in shown.items()}
