"""Run the BSDS500 region benchmark: EPR, balanced EPR, PRI, VOI and covering.

PRI is the Probabilistic Rand index over all pairs of pixels, and VOI the variation of information.
Each result is a .mat file with a `ucm2` contour map or a cell array of `segs`, named like its ground truth.
ODS is the score at the best threshold for the whole set. OIS gives each image its own best threshold.

examples:
  epr bsds BSDS500/ucm2/test BSDS500/data/groundTruth/test
  epr bsds results groundTruth/test --thresholds 19 --plot curves.png --json
"""

import argparse
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epr_torch._cli import console
from epr_torch._cli.arguments import add_shared, metric_options, positive_integer, settings
from epr_torch._cli.errors import Problems, Status, UsageError
from epr_torch._cli.figures import check_figure, save_figure
from epr_torch._cli.pairing import pair_files

if TYPE_CHECKING:
    from epr_torch._bsds.summary import Summary
    from epr_torch._cli.work.benchmark import Scale

_DEFAULT_THRESHOLDS = 99
_MAX_THRESHOLDS = 10_000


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
    add_shared(
        parser, without=("--spatial-dims", "--threshold", "--target-threshold", "--pred-key", "--target-key")
    )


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

    from epr_torch._bsds.summary import TITLES, summarize
    from epr_torch._cli.work.benchmark import measure_all

    scale, images = measure_all(pairs, count, args, options, problems)
    thresholds = scale.thresholds() if scale else []
    summaries = summarize(images, thresholds)

    if args.json:
        extra = {"format": scale and scale.format, "thresholds": len(thresholds), "images": len(images)}
        report = {
            "settings": settings(args, options) | extra,
            "errors": problems.as_json(),
            "thresholds": thresholds,
        }
        console.print_json(report | {name: _as_json(summary) for name, summary in summaries.items()})
    elif scale:
        _print_table(
            {TITLES[name]: summary for name, summary in summaries.items()}, scale, len(images), len(problems)
        )
    else:
        print("No image has a score.")
    if args.plot and scale:
        from epr_torch._bsds.plot import plot_curves

        save_figure(args.plot, plot_curves(summaries, thresholds, scale.format))
    return problems.status


def _as_json(summary: "Summary") -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return [*map(plain, value)] if isinstance(value, list) else None if math.isnan(value) else value

    return {field: plain(value) for field, value in summary._asdict().items() if value is not None}


def _print_table(summaries: Mapping[str, "Summary"], scale: "Scale", images: int, problems: int) -> None:
    step = "threshold" if scale.format == "ucm2" else "segmentation"
    rows = []
    for title, summary in summaries.items():
        row = _as_json(summary)
        at = row["threshold"] and f"{row['threshold']:.4g}"
        rows.append([title, row["ods"], at, row["ois"], row.get("best", "")])
    console.print_table(["", "ODS", step, "OIS", "best"], rows)
    missing = f"; {problems:,} not scored" if problems else ""
    print(f"\n{console.counted(images, 'image')}, {console.counted(scale.length, step)}{missing}")
