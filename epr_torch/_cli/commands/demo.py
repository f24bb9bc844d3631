"""Score four predictions of a synthetic scene.

It downloads nothing. Only the figure and the page need matplotlib.

examples:
  epr demo
  epr demo -o explain.png
  epr demo -o report.html
"""

import argparse
import tempfile
from pathlib import Path

from epr_torch._cli import console
from epr_torch._cli.commands import compare
from epr_torch._cli.errors import Status
from epr_torch._cli.figures import check_figure, check_page, is_page, save_explanation
from epr_torch._options import parse_options

_KEY = """
EPR takes pairs of nearby pixels, and asks whether the prediction and the annotations agree that the two
lie in one region. It is 1 if they always agree, and -1 if they never do. It is the sum of three terms:
  RPP is earned on pairs rightly put together. Splitting regions lowers it.
  RMM is earned on pairs rightly kept apart. Merging regions lowers it.
  RPM is lost on the pairs that the prediction gets wrong.
PR, the Probabilistic Rand index, is the same score on a scale from 0 to 1.

Score your own files with `epr score PRED TARGET`. To see how `epr compare` compares models, run
`epr demo -o report.html`."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="also draw where the good prediction lost its score; a name that ends in .html gets the page of "
        "`epr compare` for two synthetic models instead",
    )


def run(args: argparse.Namespace) -> Status:
    if args.output and is_page(args.output):
        return _compare(args)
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


def _compare(args: argparse.Namespace) -> Status:
    check_page(args.output)

    from epr_torch._cli.work import scene

    print("Two synthetic models, on views of a synthetic scene with 2 annotations.\n", flush=True)
    parser = argparse.ArgumentParser()
    compare.add_arguments(parser)
    with tempfile.TemporaryDirectory() as folder:
        return compare.run(parser.parse_args(scene.write_study(Path(folder)), args))
