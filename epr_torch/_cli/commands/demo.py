"""Score four predictions of a synthetic scene.

It needs no download and no extra, except matplotlib for the figure.

examples:
  epr demo
  epr demo -o explain.png
"""

import argparse
from pathlib import Path

from epr_torch._cli import console
from epr_torch._cli.errors import Status
from epr_torch._cli.figures import check_figure, save_explanation
from epr_torch._options import parse_options

_KEY = """
EPR = RPP + RMM + RPM runs from -1 to 1, and PR = (EPR + 1) / 2. Of the sampled pairs of pixels,
  RPP is earned on those rightly put together (over-segmenting lowers it),
  RMM is earned on those rightly kept apart (under-segmenting lowers it),
  RPM is lost on the others.

Score your own files with `epr score PRED TARGET`."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="also draw where the good prediction lost its score"
    )


def run(args: argparse.Namespace) -> Status:
    if args.output:
        check_figure(args.output)

    from epr_torch._cli.work import TERMS, ready, scene, score_image

    options = parse_options()
    images = scene.images(options)
    annotations, _, height, width = images["good"].target.shape
    print(f"A synthetic scene, {height} high by {width} wide, with {annotations} annotations.\n", flush=True)
    with ready("cpu", options):
        rows = [
            (name, len(image.pred.unique()), *score_image(image)[: len(TERMS)]) for name, image in images.items()
        ]
        console.print_table(["prediction", "regions", *map(str.upper, TERMS)], rows)
        print(_KEY)
        if args.output:
            save_explanation(args.output, images["good"])
    return Status.OK
