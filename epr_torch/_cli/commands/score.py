"""Score predicted label files against annotated ones.

A prediction is paired with the target that has the same path inside its folder, whatever the extension.
Several targets, or several maps in one target file, are several annotators: for several models, use
`epr compare`. `epr demo` explains the columns. The exit status is 1 if some input could not be scored.

examples:
  epr score prediction.png annotator1.png annotator2.png
  epr score predictions/ labels/ --ignore-index 255 --csv scores.csv
  epr score predictions/ labels/ --ignore-index 255 --class-names classes.txt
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
from statistics import fmean
from typing import TYPE_CHECKING

from epr_torch._cli import console
from epr_torch._cli.arguments import add_classes, add_shared, settings, with_classes
from epr_torch._cli.errors import Problems, Status
from epr_torch._cli.pairing import pair_files
from epr_torch._cli.writing import check_output, write_csv

if TYPE_CHECKING:
    from epr_torch._cli.work.scoring import ClassRow, Row

_Scores = dict[str, float | None]
_WORST = 5
_HEADINGS = {"balanced_epr": "balanced", "annotators": "annotators"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pred", type=Path, metavar="PRED", help="a label file, or a folder of them")
    parser.add_argument("targets", type=Path, nargs="+", metavar="TARGET", help="annotations: files or folders")
    add_classes(parser)
    add_shared(parser)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write every image's scores to this file")


def run(args: argparse.Namespace) -> Status:
    (options, names), problems = with_classes(args), Problems()
    pairs = pair_files(
        args.pred, args.targets, problems, pred_suffix=args.pred_suffix, target_suffix=args.target_suffix
    )
    if args.csv:
        given = filter(None, [args.pred, *args.targets, args.class_names])
        check_output(args.csv, chain(given, *(pair.files for pair in pairs)))
    if len(args.targets) > 1 and args.targets[0].is_dir():
        console.note(
            f"The {len(args.targets)} target folders are read as annotators. To compare models, run "
            "`epr compare PRED PRED --target TARGET`."
        )

    import numpy as np

    from epr_torch._cli.work import Reader, Row, class_rows, mean_scores, ready, score_with_tables, stream

    unit = "image" if options.spatial_dims == 2 else "volume"
    images, floors, tables = [], [], np.zeros((len(names), 2, 2), np.int64)
    with ready(args.device, options) as device:
        reader = Reader(args, options, device)
        for pair, scored in stream(lambda pair: score_with_tables(reader.image(pair)), pairs, problems, unit):
            images.append((console.printable(pair.name), scored.row))
            floors.append(scored.one_region)
            tables += scored.classes
    reader.warn_of_senseless_flags()
    mean = mean_scores([row for _, row in images])
    classes = class_rows(names, tables)
    console.warn_of_unscored([name for name, row in images if row.epr is None], unit)
    try:
        if args.csv:
            write_csv(args.csv, ("name", *Row._fields), ((name, *row) for name, row in images))
    finally:  # A full disk should not cost the result.
        if args.json:
            listed = [{"name": name, **row._asdict()} for name, row in images]
            report = {"settings": settings(args, options), "mean": mean, "images": listed}
            if classes:
                report["classes"] = [row._asdict() for row in classes]
            console.print_json(report | {"errors": problems.as_json()})
        else:
            _print_images(images, mean, mean_scores(floors), unit)
            _print_classes(classes)
            if problems:
                print(f"\n{console.counted(len(problems), 'input')} could not be scored.")
    return problems.status


def _print_images(images: list[tuple[str, "Row"]], mean: _Scores, floor: _Scores, unit: str) -> None:
    scored = [(row.epr, name, row) for name, row in images if row.epr is not None]
    if not scored:
        print(f"No {unit} has a score.")
        return
    columns = [*(name for name, value in mean.items() if value is not None), "annotators"]
    rows = [[name, *(getattr(row, key) for key in columns)] for _, name, row in heapq.nsmallest(_WORST, scored)]
    baseline = ["one region", *("" if floor.get(key) is None else floor[key] for key in columns)]
    if len(scored) > 1:
        blank = [""] * len(columns)
        overall = [f"mean of {len(scored):,} {unit}s", *(mean.get(key, "") for key in columns)]
        rows = [overall, baseline, ["", *blank], ["worst:", *blank], *rows]
    else:
        rows.append(baseline)
    console.print_table(["", *(_HEADINGS.get(key, key.upper()) for key in columns)], rows)


def _print_classes(classes: list["ClassRow"]) -> None:
    if scores := [row.epr for row in classes if row.epr is not None]:
        print()
        mean = (f"mean of {len(scores):,}", fmean(scores), "", "")
        console.print_table(["class", "score", "merge", "split"], [*classes, mean])
