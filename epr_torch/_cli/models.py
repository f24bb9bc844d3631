"""Several models' predictions of the same images: the models' names, and each image's files and group."""

import os
import re
from argparse import Namespace
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

from epr_torch._cli import console
from epr_torch._cli.errors import Problems, UsageError
from epr_torch._cli.pairing import pair_files


class Match(NamedTuple):
    """One image that every model has: like a `Pair`, with a prediction for each model."""

    name: str
    preds: tuple[str, ...]
    targets: tuple[str, ...]
    hint: str = ""


def model_names(paths: Sequence[Path]) -> list[str]:
    """The shortest end of each path that tells it from the others. A path that comes again gets a number."""
    models = [Path(os.path.abspath(path)).parts for path in paths]  # noqa: PTH100 (a link keeps its own name)
    names = []
    for i, parts in enumerate(models):
        ends = (parts[-length:] for length in range(1, len(parts) + 1))
        end = next(end for end in ends if all(other == parts or other[-len(end) :] != end for other in models))
        repeats = models[:i].count(parts)
        names.append(console.printable(Path(*end).as_posix()) + (f" ({repeats + 1})" if repeats else ""))
    return names


def match_files(args: Namespace, names: Sequence[str], problems: Problems) -> list[Match]:
    """The images that every model has, in order of name. The others are `problems`."""
    warn_once = cache(console.warn)
    suffixes = {"pred_suffix": args.pred_suffix, "target_suffix": args.target_suffix}
    # An image goes by its targets, since the models may lay out their folders differently.
    models = [
        {pair.targets: pair for pair in pair_files(pred, args.targets, problems, **suffixes, warn=warn_once)}
        for pred in args.preds
    ]
    if all(models) and not set(models[0]).intersection(*models):
        raise UsageError(
            f"{console.some(names)} have no image in common. Each PRED is one model: give a folder for each."
        )
    matches, known = [], problems.names
    for targets in dict.fromkeys(targets for model in models for targets in model):
        pairs = [model[targets] for model in models if targets in model]
        # Where each model is one file, the files' names tell the models apart, and not the images.
        name = pairs[0].name if args.targets[0].is_dir() else Path(targets[0]).name.partition(".")[0]
        if len(pairs) == len(models):
            hint = "".join(dict.fromkeys(pair.hint for pair in pairs))
            matches.append(Match(name, tuple(pair.pred for pair in pairs), targets, hint))
        elif console.printable(name) not in known:
            lacking = [model_name for model_name, model in zip(names, models, strict=True) if targets not in model]
            problems.add(name, f"has no prediction in {console.some(lacking)}, so it is left out for all models.")
    return sorted(matches)


def groups_of(pattern: str, images: Sequence[str]) -> dict[str, str]:
    """Each image's group: the first capture of `pattern` in its name."""
    example = "For names such as video3_0042, pass --group '(.*)_'."
    try:
        regex = re.compile(pattern)
    except re.error as error:
        raise UsageError(f"--group is not a regular expression: {error}. {example}") from None
    if not regex.groups:
        raise UsageError(f"--group needs parentheses around the part of a name that is its group. {example}")
    groups = {name: found[1] for name in images if (found := regex.search(name)) and found[1]}
    if others := [name for name in images if name not in groups]:
        raise UsageError(f"--group finds no group in {console.some(others)}. {example}")
    return groups
