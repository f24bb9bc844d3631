"""What a comparison keeps of one image: a few numbers for each model and for each baseline."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from epr_torch._cli.work.reading import Image
from epr_torch._cli.work.scoring import as_one_region, count_votes, table_scores
from epr_torch._inputs.labels import is_kept
from epr_torch._options import Options, parse_options

BORDER_WINDOW = 5
IMAGE_SCORES = ("epr", "balanced_epr", "border_epr")


class Tally(NamedTuple):
    """Each array has a row for each model, then one for a single region, and then one for the annotators."""

    scores: np.ndarray
    """The `IMAGE_SCORES`. What the image does not have is NaN."""
    tables: np.ndarray
    """Two pair confusion tables: of the run's own pairs, and of those in the border's window."""
    classes: np.ndarray
    """The (C, 2, 2) tables of the classes, of which there may be none."""


def tally(images: Sequence[Image]) -> Tally:
    """Score the models' predictions of one image, and its baselines."""
    rows = [_row(image) for image in images]
    rows.append(_scored(as_one_region(rows[0].tables), as_one_region(rows[0].classes), images[0].options))
    rows.append(_annotators(images[0], like=rows[0]))
    return stacked(rows)


def stacked(tallies: Sequence[Tally]) -> Tally:
    """The same arrays, with a new first axis."""
    return Tally(*map(np.array, zip(*tallies, strict=True)))


def nothing(models: int, classes: int) -> Tally:
    """The stacked tallies of no image."""
    rows = 0, models + 2
    return Tally(
        np.zeros((*rows, len(IMAGE_SCORES))), np.zeros((*rows, 2, 2, 2)), np.zeros((*rows, classes, 2, 2))
    )


def _row(image: Image) -> Tally:
    table, classes = count_votes(image)
    border, _ = count_votes(image._replace(options=at_borders(image.options)))
    return _scored(np.array([table, border]), classes, image.options)


@cache
def at_borders(options: Options) -> Options:
    """The options of `border_epr`, for a run with these."""
    border = parse_options(window=BORDER_WINDOW, spatial_dims=options.spatial_dims, backend=options.backend)
    return replace(border, ignore_index=options.ignore_index)


def _scored(tables: np.ndarray, classes: np.ndarray, options: Options) -> Tally:
    _, border = table_scores(tables[1], "awps")
    return Tally(np.array([*table_scores(tables[0], options.pairs), border], float), tables, classes)


def _annotators(image: Image, like: Tally) -> Tally:
    """Each annotator against the others, leaving out those who labelled nothing."""
    maps = list(image.target)
    if len(maps) > 1:
        maps = [labels for labels in maps if is_kept(labels, image.options.ignore_index).any()]
    if len(maps) < 2:
        return Tally(like.scores * math.nan, like.tables * 0, like.classes * 0)
    scores, tables, classes = stacked(
        [_row(Image(own, torch.stack(maps[:k] + maps[k + 1 :]), image.options)) for k, own in enumerate(maps)]
    )
    return Tally(mean_of_known(scores), tables.sum(0), classes.sum(0))


def mean_of_known(values: np.ndarray) -> np.ndarray:
    """The mean along the first axis of what is not NaN. Unlike `np.nanmean`, it is silent where nothing is."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, 0) / (~np.isnan(values)).sum(0)
