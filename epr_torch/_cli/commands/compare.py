"""Say which model is better, whether that is noise, and why.

Each PRED is one model, and the others are compared with the first. Files are paired as in `epr score`. Only the
images that every model has are used, and the exit status is 1 if any was left out.

examples:
  epr compare baseline/ new/ --target labels/ --ignore-index 255
  epr compare baseline/ new/ --target labels/ --class-names classes.txt --images photos/ -o report.html
  epr compare runs/1/ runs/2/ runs/3/ --target labels/ --group '(.*)_' --json > report.json
  epr compare watershed.tif merged.tif --target truth.tif --spatial-dims 3 --ignore-index 0
"""

import argparse
import math
from collections.abc import Iterator, Mapping
from itertools import chain, compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epr_torch._cli import console, verdict
from epr_torch._cli.arguments import add_classes, add_shared, settings, with_classes
from epr_torch._cli.errors import Problems, Status
from epr_torch._cli.figures import check_page
from epr_torch._cli.models import groups_of, match_files, model_names
from epr_torch._cli.pairing import find_photographs
from epr_torch._cli.writing import check_output, write_csv, write_file

if TYPE_CHECKING:
    from epr_torch._cli.work.comparison import Comparison, Estimate
    from epr_torch.stats import Difference


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s PRED [PRED ...] --target TARGET [TARGET ...] [options]"
    parser.add_argument(
        "preds", type=Path, nargs="+", metavar="PRED", help="a model's label files: a folder, or one"
    )
    parser.add_argument(
        "--target",
        dest="targets",
        type=Path,
        nargs="+",
        action="extend",
        required=True,
        metavar="TARGET",
        help="the annotations: a folder or a file for each annotator",
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE", help="also write a page, such as report.html")
    parser.add_argument("--images", type=Path, metavar="DIR", help="the photographs, to show on that page")
    parser.add_argument(
        "--group",
        metavar="REGEX",
        help="resample whole videos or patients: an image's group is the first capture of REGEX in its name",
    )
    add_classes(parser)
    add_shared(parser)
    parser.add_argument("--csv", type=Path, metavar="FILE", help="also write each model's scores on every image")


def run(args: argparse.Namespace) -> Status:
    options, classes = with_classes(args)
    models, problems = model_names(args.preds), Problems()
    matches = match_files(args, models, problems)
    names = [match.name for match in matches]
    groups = {} if args.group is None else groups_of(args.group, names)
    photographs = find_photographs(args.images, names) if args.images else {}
    if args.images and not args.output:
        console.warn("--images has no effect without -o, since only the page shows photographs.")
    inputs = [*args.preds, *args.targets, *filter(None, [args.class_names]), *photographs.values()]
    inputs += chain.from_iterable(match.preds + match.targets for match in matches)
    if args.csv:
        check_output(args.csv, inputs)
    if args.output:
        check_page(args.output, inputs)

    from epr_torch._cli.work import Reader, ready, stream
    from epr_torch._cli.work.comparison import compare
    from epr_torch._cli.work.tallies import tally

    unit = "image" if options.spatial_dims == 2 else "volume"
    used = settings(args, options) | ({"group": console.printable(args.group)} if groups else {})
    with ready(args.device, options) as device:
        reader = Reader(args, options, device)
        tallies = dict(stream(lambda m: tally(reader.images(m.preds, m.targets)), matches, problems, unit))
        reader.warn_of_senseless_flags()
        names = [console.printable(match.name) for match in tallies]
        in_groups = [console.printable(groups[match.name]) for match in tallies if groups]
        comparison = compare(unit, names, in_groups or None, models, classes, list(tallies.values()))
        unscored = list(compress(names, map(math.isnan, comparison.models[0].per_image["epr"])))
        console.warn_of_unscored(unscored, unit)
        any_score = len(unscored) < len(names)
        try:
            if args.output and any_score:
                from epr_torch._cli.page import gallery, render

                examples = gallery.examples(comparison, list(tallies), reader, photographs, args.max_pixels)
                write_file(args.output, render(comparison, examples, args.argv, used, problems))
            if args.csv and any_score:
                write_csv(args.csv, ("name", "model", "group", *verdict.SCORES), _csv_rows(comparison))
        finally:  # A full disk should not cost the result.
            if args.json:
                console.print_json({"settings": used, **_as_json(comparison), "errors": problems.as_json()})
            elif any_score:
                _print_summary(comparison, len(problems.names))
    if not any_score:
        console.error(f"No {unit} has a score{', so no file was written' if args.output or args.csv else ''}.")
    return problems.status if any_score else Status.INCOMPLETE


def _or_none(value: float) -> float | None:
    return None if math.isnan(value) else value


def _csv_rows(comparison: "Comparison") -> Iterator[list[object]]:
    for i, name in enumerate(comparison.images):
        for model in comparison.models:
            scores = {score: _or_none(float(values[i])) for score, values in model.per_image.items()}
            yield [name, model.name, comparison.groups and comparison.groups[i], *map(scores.get, verdict.SCORES)]


def _as_json(comparison: "Comparison") -> dict[str, Any]:
    def plain(scores: Mapping[str, "Estimate | Difference"] | None) -> dict[str, Any] | None:
        if scores is None:
            return None
        return {
            score: {key: _or_none(value) for key, value in row._asdict().items()} for score, row in scores.items()
        }

    models = [
        {
            "name": model.name,
            "scores": plain(model.scores),
            "classes": [row._asdict() for row in model.classes] or None,
            "against_first": plain(model.against.get(comparison.models[0].name)),
        }
        for model in comparison.models
    ]
    baselines = {"one_region": plain(comparison.one_region), "annotators": plain(comparison.annotators)}
    return {"images": len(comparison.images), "models": models, "baselines": baselines}


def _print_summary(comparison: "Comparison", left_out: int) -> None:
    def interval(row: "Estimate | Difference", sign: str = "") -> str:
        return "" if math.isnan(row.low) else f"[{row.low:{sign}.4f}, {row.high:{sign}.4f}]"

    first, *_ = models = comparison.models
    contenders = [(model.name, model.scores) for model in models] + [("one region", comparison.one_region)]
    contenders += [("annotators", comparison.annotators)] if comparison.annotators else []
    rows: list[list[Any]] = []
    for name, scores in contenders:
        rows.append([name, *(_or_none(row.mean) for row in scores.values())])
        if any(intervals := [interval(row) for row in scores.values()]):
            rows.append(["", *intervals])
    console.print_table(
        [verdict.extent(comparison), *(verdict.SCORES[score].title for score in first.scores)], rows
    )
    if first.classes:
        print()
        by_class = zip(*(model.classes for model in models), strict=True)
        rows = [[own[0].name, *(row.epr for row in own)] for own in by_class if own[0].epr is not None]
        console.print_table(["class", *(model.name for model in models)], rows)
    for model, other in verdict.contests(comparison):
        console.print_paragraph([f"{model.name} against {other.name}:"])
        rows = [
            [verdict.SCORES[score].title, f"{row.mean:+.4f}", interval(row, "+") or None, row.wins, row.losses]
            for score, row in verdict.differences(model, other).items()
        ]
        console.print_table(["", "difference", "interval", "wins", "losses"], rows)

    notes = [f"{console.counted(left_out, 'input')} could not be scored."] if left_out else []
    paragraphs = [
        [*verdict.findings(comparison), *verdict.causes(comparison)],
        [verdict.answer(comparison), *verdict.choices(comparison)],
        [*verdict.caveats(comparison), *notes],
    ]
    for sentences in filter(None, paragraphs):
        console.print_paragraph(map(verdict.unmarked, sentences))
