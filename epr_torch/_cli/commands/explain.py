"""Draw where one prediction lost its score.

The figure shows the prediction, the annotations, what was wrongly merged and wrongly split, and the
sampling window. Of a volume it shows the slice that lost most. It needs matplotlib.

examples:
  epr explain prediction.png annotator1.png annotator2.png -o why.png
  epr explain predictions/0042.png labels/ --ignore-index 255 --image photos/0042.jpg -o why.pdf
  epr explain prediction.nii.gz truth.nii.gz --spatial-dims 3 --balanced -o why.png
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
    parser.add_argument("--image", type=Path, metavar="FILE", help="the photograph or scan, to show beside them")
    parser.add_argument("--balanced", action="store_true", help="draw where balanced EPR was lost")
    add_shared(parser, without=("--pairs", "--json"))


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
    if args.image and not args.image.is_file():
        raise UsageError(f"--image {args.image} is not a file. Give the photograph of this one prediction.")
    check_figure(args.output, [*pair.files, *args.targets, *filter(None, [args.image])])

    from epr_torch._cli.work import TERMS, Reader, ready, score_image
    from epr_torch._cli.work.photographs import read_photograph

    with ready(args.device, options) as device:
        reader = Reader(args, options, device)
        try:
            image = reader.image(pair)
            row = score_image(image)
            size = image.pred.shape[-options.spatial_dims :]
            save_explanation(args.output, image, args.image and read_photograph(args.image, size, args.max_pixels))
        except Exception as error:
            if not is_about_input(error):
                raise
            problems.add(pair.name, describe(error) + pair.hint)
        else:
            reader.warn_of_senseless_flags()
            scores = dict(zip(map(str.upper, TERMS), row, strict=False))
            if args.balanced:
                scores["balanced"] = row.balanced_epr
            console.print_table(["", *scores], [(pair.name, *scores.values())])
    return problems.status
