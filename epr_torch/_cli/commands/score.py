"""Score predicted label files against annotated ones.

A prediction is paired with the target that has the same path inside its folder, whatever the extension.
Several targets, or several maps in one target file, are several annotators. `epr demo` explains the columns.
The exit status is 1 if some input could not be scored.

examples:
  epr score prediction.png annotator1.png annotator2.png
  epr score predictions/ labels/ --ignore-index 255 --csv scores.csv
  epr score predictions/ groundTruth/ --pairs all --json > report.json
  epr score predictions/ gtFine/val --pred-suffix _leftImg8bit --target-suffix _gtFine_labelIds
  epr score probabilities/ masks/ --threshold 0.5 --target-threshold 127
  epr score sam_masks/ coco_masks/ --input-format objects
  epr score segmentation.tif truth.tif --spatial-dims 3 --ignore-index 0
"""

import argparse
import heapq
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from epr_torch._cli import console
from epr_torch._cli.arguments import add_shared, metric_options, settings
from epr_torch._cli.errors import Problems, Status
from epr_torch._cli.pairing import pair_files
from epr_torch._cli.writing import check_output, write_csv

if TYPE_CHECKING:
    from epr_torch._cli.work import Row

_WORST = 5
_HEADINGS = {"balanced_epr": "balanced", "annotators": "annotators"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pred", type=Path, metavar="PRED", help="a label file, or a folder of them")
    parser.add_argument("targets", type=Path, nargs="+", metavar="TARGET", help="annotations: files or folders")
    add_shared(parser)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write every image's scores to this file")


def run(args: argparse.Namespace) -> Status:
    options, problems = metric_options(args), Problems()
    pairs = pair_files(
        args.pred, args.targets, problems, pred_suffix=args.pred_suffix, target_suffix=args.target_suffix
    )
    if args.csv:
        check_output(args.csv, chain([args.pred], args.targets, *(pair.files for pair in pairs)))

    from epr_torch._cli.work import Reader, Row, mean_scores, ready, score_image, stream

    unit = "image" if options.spatial_dims == 2 else "volume"
    with ready(args.device, options) as device:
        reader = Reader(args, options, device)
        rows = stream(lambda pair: score_image(reader.image(pair)), pairs, problems, unit)
        images = [(console.printable(pair.name), row) for pair, row in rows]
    reader.warn_of_senseless_flags()
    mean = mean_scores([row for _, row in images])
    if unscored := [name for name, row in images if row.epr is None]:
        console.warn(
            f"Left {console.counted(len(unscored), unit)} out of the mean, because no pair of pixels is "
            f"labelled: {console.some(unscored)}."
        )
    try:
        if args.csv:
            write_csv(args.csv, ("name", *Row._fields), ((name, *row) for name, row in images))
    finally:  # A full disk should not cost the result.
        if args.json:
            listed = [{"name": name, **row._asdict()} for name, row in images]
            report = {"settings": settings(args, options), "mean": mean, "images": listed}
            console.print_json(report | {"errors": problems.as_json()})
        else:
            _print_summary(images, mean, len(problems), unit)
    return problems.status


def _print_summary(images: list[tuple[str, "Row"]], mean: dict[str, float | None], failed: int, unit: str) -> None:
    scored = [(row.epr, name, row) for name, row in images if row.epr is not None]
    columns = [*(name for name, value in mean.items() if value is not None), "annotators"]
    rows = [[name, *(getattr(row, key) for key in columns)] for _, name, row in heapq.nsmallest(_WORST, scored)]
    if len(scored) > 1:
        blank = [""] * len(columns)
        overall = [f"mean of {len(scored):,} {unit}s", *(mean.get(key, "") for key in columns)]
        rows = [overall, ["", *blank], ["worst:", *blank], *rows]
    if scored:
        console.print_table(["", *(_HEADINGS.get(key, key.upper()) for key in columns)], rows)
    else:
        print(f"No {unit} has a score.")
    if failed:
        print(f"\n{console.counted(failed, 'input')} could not be scored.")
