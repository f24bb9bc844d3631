"""Run the BSDS500 region benchmark: EPR, PRI, variation of information (VOI) and covering.

Each result is a .mat file with a `ucm2` contour map or a cell array of `segs`, named like its ground truth.
ODS is the score at the best threshold for the whole set, and OIS with each image at its own best.

examples:
  epr bsds BSDS500/ucm2/test BSDS500/data/groundTruth/test
  epr bsds results groundTruth/test --thresholds 19 --plot curves.png --json
"""

import argparse
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from epr_torch._bsds.files import Format, read_result
from epr_torch._bsds.hierarchy import even_thresholds
from epr_torch._bsds.measures import Curves, measure
from epr_torch._bsds.summary import TITLES, Summary, summarize
from epr_torch._cli import console
from epr_torch._cli.arguments import add_shared, metric_options, positive_integer, settings
from epr_torch._cli.errors import Problems, Status, UsageError
from epr_torch._cli.figures import check_figure, save_figure
from epr_torch._cli.pairing import Pair, pair_files
from epr_torch._cli.streaming import stream
from epr_torch._inputs.batch import read_lone_target
from epr_torch._options import Options
from epr_torch.io import read_labels

_DEFAULT_THRESHOLDS = 99
_MAX_THRESHOLDS = 10_000


class _Scale(NamedTuple):
    """What an image's curves run over. Only images on one scale can be averaged."""

    format: Format
    length: int

    def __str__(self) -> str:
        return "a ucm2" if self.format == "ucm2" else f"segs with {console.counted(self.length, 'segmentation')}"

    def thresholds(self) -> list[float]:
        return even_thresholds(self.length).tolist() if self.format == "ucm2" else [*range(1, self.length + 1)]


class _Image(NamedTuple):
    name: str
    scale: _Scale
    curves: Curves
    exceeds_one: bool


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("results", type=Path, metavar="RESULTS", help="a folder of .mat files, or one file")
    parser.add_argument(
        "ground_truth", type=Path, metavar="GROUND_TRUTH", help="the annotations of the same images"
    )
    parser.add_argument(
        "--thresholds",
        type=positive_integer,
        metavar="N",
        help=f"cut each ucm2 at k / (N + 1), for k from 1 to N (default: {_DEFAULT_THRESHOLDS})",
    )
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the curves: .png, .pdf, .svg, ...")
    add_shared(parser)


def run(args: argparse.Namespace) -> Status:
    options = metric_options(args)
    count = args.thresholds or _DEFAULT_THRESHOLDS
    if count > _MAX_THRESHOLDS:
        raise UsageError(f"--thresholds must be at most {_MAX_THRESHOLDS}, got {count}.")
    problems = Problems()
    pairs = pair_files(
        args.results, [args.ground_truth], problems, pred_suffix=args.pred_suffix, target_suffix=args.target_suffix
    )
    if args.plot:
        check_figure(args.plot, (path for pair in pairs for path in pair.files))

    work = partial(_score, thresholds=even_thresholds(count), args=args, options=options)
    images = _on_one_scale([image for _, image in stream(work, pairs, problems)], problems)
    _warn_of_surprises(images, args)
    scale = images[0].scale if images else None
    thresholds = scale.thresholds() if scale else []
    summaries = summarize([image.curves for image in images], thresholds)

    if args.json:
        extra = {"format": scale and scale.format, "thresholds": len(thresholds), "images": len(images)}
        report = {
            "settings": settings(args, options) | extra,
            "errors": problems.as_json(),
            "thresholds": thresholds,
        }
        console.print_json(report | {name: _as_json(summary) for name, summary in summaries.items()})
    elif scale:
        _print_table(summaries, scale, len(images), len(problems))
    else:
        print("No image has a score.")
    if args.plot and scale:
        from epr_torch._bsds.plot import plot_curves

        save_figure(args.plot, plot_curves(summaries, thresholds, scale.format))
    return problems.status


def _score(pair: Pair, thresholds: np.ndarray, args: argparse.Namespace, options: Options) -> _Image:
    result = read_result(pair.pred, max_pixels=args.max_pixels)
    planes = read_labels(pair.targets[0], max_pixels=args.max_pixels)
    result.check_size(*planes.shape[1:])
    curves = measure(result, read_lone_target(planes[None], options)[0][:, 0].to(args.device), thresholds, options)
    exceeds_one = result.format == "ucm2" and bool(result.values.max() > 1)
    return _Image(pair.name, _Scale(result.format, len(curves.epr)), curves, exceeds_one)


def _on_one_scale(images: list[_Image], problems: Problems) -> list[_Image]:
    """The images on the commonest scale, or among equals the first. The others are `problems`."""
    if not images:
        return []
    [(scale, count)] = Counter(image.scale for image in images).most_common(1)
    for image in images:
        if image.scale != scale:
            problems.add(
                image.name,
                f"Its file holds {image.scale}, which cannot be averaged with {scale} "
                f"({console.counted(count, 'file')}). Give each kind of result a folder of its own.",
            )
    return [image for image in images if image.scale == scale]


def _warn_of_surprises(images: Sequence[_Image], args: argparse.Namespace) -> None:
    if args.thresholds and images and images[0].scale.format == "segs":
        console.warn("--thresholds has no effect on segs: each segmentation in a file is scored.")
    if names := [image.name for image in images if image.exceeds_one]:
        console.warn(
            f"Found ucm2 values above 1 in {console.some(names)}. "
            "No threshold removes those contours: scale the maps to [0, 1]."
        )
    if names := [image.name for image in images if np.isnan(image.curves.epr[0])]:
        console.warn(
            f"Found no pair of labelled pixels in {console.some(names)}. "
            "An image without a score is left out of that measure."
        )


def _as_json(summary: Summary) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return [*map(plain, value)] if isinstance(value, list) else None if math.isnan(value) else value

    return {field: plain(value) for field, value in summary._asdict().items() if value is not None}


def _print_table(summaries: Mapping[str, Summary], scale: _Scale, images: int, problems: int) -> None:
    step = "threshold" if scale.format == "ucm2" else "segmentation"
    rows = []
    for name, summary in summaries.items():
        row = _as_json(summary)
        at = row["threshold"] and f"{row['threshold']:.4g}"
        rows.append([TITLES[name], row["ods"], at, row["ois"], row.get("best", "")])
    console.print_table(["", "ODS", step, "OIS", "best"], rows)
    missing = f"; {problems:,} not scored" if problems else ""
    print(f"\n{console.counted(images, 'image')}, {console.counted(scale.length, step)}{missing}")
