"""The arguments that several commands share."""

import argparse
import os
import re
from collections.abc import Sequence
from dataclasses import asdict, fields
from typing import Any, get_args

import torch

from epr_torch._awps.rule import Rule
from epr_torch._backends.choice import resolve
from epr_torch._cli.console import printable
from epr_torch._cli.errors import UsageError, describe
from epr_torch._options import DEFAULT_ALPHA, BackendName, InputFormat, Options, Pairs, Regions, parse_options
from epr_torch.io._checks import MAX_PIXELS


def positive_integer(text: str) -> int:
    """An argparse type."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _labels(text: str) -> list[int]:
    try:
        return [int(label) for label in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be integers, such as 255 or 11,255, got {text!r}") from None


def _device(text: str) -> torch.device:
    try:
        torch.zeros(1, device=text).cpu()
    except Exception as error:  # PyTorch raises anything from AssertionError to ImportError.
        cause = re.split(r"\.\s|\n", str(error))[0]
        raise argparse.ArgumentTypeError(f"cannot use {text!r} ({cause}). Try --device cpu.") from None
    return torch.device(text)


_SHARED: dict[str, dict[str, Any]] = {
    "--ignore-index": {
        "type": _labels,
        "action": "extend",
        "metavar": "LABELS",
        "help": "labels of the targets that mark unlabelled pixels, such as 255 or 11,255",
    },
    "--alpha": {
        "type": float,
        "default": DEFAULT_ALPHA,
        "help": "the sampling window, as a share of the mean region size (default: %(default)s)",
    },
    "--beta": {"type": float, "help": "the sampling step, as a share of that size (default: alpha / 10)"},
    "--regions": {
        "choices": get_args(Regions),
        "default": "label",
        "help": "measure all pixels of a label as one region (default), or each connected piece",
    },
    "--granularity": {
        "type": float,
        "nargs": 2,
        "metavar": ("HEIGHT", "WIDTH"),
        "help": "a fixed mean region size in pixels, in place of each image's own",
    },
    "--pairs": {
        "choices": get_args(Pairs),
        "default": "awps",
        "help": "score the sampled pixel pairs (default), or every pair",
    },
    "--input-format": {
        "choices": get_args(InputFormat),
        "default": "index",
        "help": "what several planes in one file are (default: index, annotators unless they look one-hot)",
    },
    "--pred-suffix": {
        "default": "",
        "metavar": "TEXT",
        "help": "take only the predictions whose names end in this, and pair them without it",
    },
    "--target-suffix": {"default": "", "metavar": "TEXT", "help": "the same for the targets"},
    "--max-pixels": {
        "type": positive_integer,
        "default": MAX_PIXELS,
        "metavar": "N",
        "help": "refuse a file with more pixels than this (default: %(default)s)",
    },
    "--device": {"type": _device, "default": "cpu", "help": "where to score, such as cuda (default: cpu)"},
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


def join_ignored_labels(argv: Sequence[str]) -> list[str]:
    """Turn `--ignore-index -1 255` into `--ignore-index=-1,255`.

    Left to itself, argparse either takes one value or swallows the paths that follow.
    """
    joined: list[str] = []
    for word in argv:
        previous = joined[-1] if joined and re.fullmatch(r"-?\d+(,-?\d+)*", word) else ""
        if previous == "--ignore-index":
            joined[-1] += f"={word}"
        elif previous.startswith("--ignore-index=") and not os.path.lexists(word):
            joined[-1] += f",{word}"
        else:
            joined.append(word)
    return joined


def metric_options(args: argparse.Namespace) -> Options:
    """The library's options among `args`, checked against each other and against the device."""
    given = {field.name: getattr(args, field.name) for field in fields(Options) if field.name in args}
    try:
        options = parse_options(**given)
        Rule.of(options).prepare()
        resolve(options.backend, args.device)
    except (ValueError, RuntimeError) as error:
        raise UsageError(describe(error)) from None
    return options


def settings(args: argparse.Namespace, options: Options) -> dict[str, Any]:
    """A report's "settings": the value of each shared option that the command has."""
    values = {name: value for name, value in asdict(options).items() if name in args}
    texts = {name: str(getattr(args, name)) for name in ("device", "pred_suffix", "target_suffix") if name in args}
    return values | {name: printable(text) for name, text in texts.items()} | {"max_pixels": args.max_pixels}
