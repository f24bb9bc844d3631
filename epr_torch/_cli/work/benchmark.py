"""Run the BSDS500 benchmark on a folder's images."""

from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epr_torch._bsds.files import Format, read_result
from epr_torch._bsds.hierarchy import even_thresholds
from epr_torch._bsds.measures import Curves, measure
from epr_torch._cli import console
from epr_torch._cli.errors import Problems
from epr_torch._cli.pairing import Pair
from epr_torch._cli.work.device import ready
from epr_torch._cli.work.reading import Reader
from epr_torch._cli.work.streaming import stream
from epr_torch._options import Options


class Scale(NamedTuple):
    """What an image's curves run over. Only images on one scale can be averaged."""

    format: Format
    length: int

    def __str__(self) -> str:
        return "a ucm2" if self.format == "ucm2" else f"segs with {console.counted(self.length, 'segmentation')}"

    def thresholds(self) -> list[float]:
        return even_thresholds(self.length).tolist() if self.format == "ucm2" else [*range(1, self.length + 1)]


class _Image(NamedTuple):
    name: str
    scale: Scale
    curves: Curves
    exceeds_one: bool


def measure_all(
    pairs: Sequence[Pair], count: int, args: Namespace, options: Options, problems: Problems
) -> tuple[Scale | None, list[Curves]]:
    """The images' curves and what they run over: `count` thresholds, or a file's segmentations."""
    thresholds = even_thresholds(count)

    def work(pair: Pair) -> _Image:
        result = read_result(pair.pred, max_pixels=args.max_pixels)
        target, own_options = reader.target(pair.targets[0])
        result.check_size(*target.shape[-2:])
        curves = measure(result, target[:, 0], thresholds, own_options)
        exceeds_one = result.format == "ucm2" and bool(result.values.max() > 1)
        return _Image(pair.name, Scale(result.format, len(curves.epr)), curves, exceeds_one)

    with ready(args.device, options) as device:
        reader = Reader(args, options, device)
        images = _on_one_scale([image for _, image in stream(work, pairs, problems)], problems)
    reader.warn_of_senseless_flags()
    _warn_of_surprises(images, args)
    return images[0].scale if images else None, [image.curves for image in images]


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


def _warn_of_surprises(images: Sequence[_Image], args: Namespace) -> None:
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
