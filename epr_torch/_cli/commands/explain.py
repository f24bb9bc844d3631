"""Draw where one prediction lost its score.

The figure shows the prediction, the annotations, what was wrongly merged and wrongly split, and the
sampling window. It needs matplotlib.

examples:
  epr explain prediction.png annotator1.png annotator2.png -o why.png
  epr explain predictions/0042.png labels/ --ignore-index 255 -o why.pdf
"""

import argparse
from pathlib import Path

from epr_torch._cli import console
from epr_torch._cli.arguments import add_shared, metric_options
from epr_torch._cli.errors import Problems, Status, UsageError, describe, is_about_input
from epr_torch._cli.figures import check_figure, save_explanation
from epr_torch._cli.pairing import pair_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("pred", type=Path, metavar="PRED", help="one label file")
    parser.add_argument(
        "targets", type=Path, nargs="+", metavar="TARGET", help="its annotations: files, or folders that hold them"
    )
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="FILE", help="the picture: .png, .pdf, .svg, ..."
    )
    add_shared(parser, without=("--spatial-dims", "--pairs", "--json"))


def run(args: argparse.Namespace) -> Status:
    options, problems = metric_options(args), Problems()
    if args.pred.is_dir():
        raise UsageError(f"{args.pred} is a folder. Give one prediction; `epr score` lists the worst of a folder.")
    pairs = pair_files(
        args.pred, args.targets, problems, pred_suffix=args.pred_suffix, target_suffix=args.target_suffix
    )
    if not pairs:
        return problems.status
    [pair] = pairs
    check_figure(args.output, [*pair.files, *args.targets])

    from epr_torch._cli.work import TERMS, Reader, ready, score_image

    with ready(args.device, options) as device:
        reader = Reader(args, options, device)
        try:
            image = reader.image(pair)
            row = score_image(image)
            save_explanation(args.output, image)
        except Exception as error:
            if not is_about_input(error):
                raise
            problems.add(pair.name, describe(error) + pair.hint)
        else:
            reader.warn_of_senseless_flags()
            console.print_table(["", *map(str.upper, TERMS)], [(pair.name, *row[: len(TERMS)])])
    return problems.status
