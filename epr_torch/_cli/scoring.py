"""From one image's files to its row of a report."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from epr_torch._backends.ratios import ONE
from epr_torch._cli.pairing import Pair
from epr_torch._inputs.batch import Batch, read_lone_target
from epr_torch._measures import catalogue
from epr_torch._measures.counting import count
from epr_torch._measures.rand import to_pr
from epr_torch._options import Options
from epr_torch.io import read_labels

SCORES = ("epr", "pr", "rpp", "rmm", "rpm")


class Row(NamedTuple):
    """One image's results. What it does not have is None."""

    epr: float | None
    pr: float | None
    rpp: float | None
    rmm: float | None
    rpm: float | None
    num_pairs: int | None
    annotators: int


def read_pair(pair: Pair, options: Options, max_pixels: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The (H, W) prediction and the (K, H, W) annotations of one image."""
    pred = read_labels(pair.pred, max_pixels=max_pixels)
    if len(pred) > 1 and options.input_format != "one-hot":
        raise ValueError(
            f"{pair.pred}: holds {len(pred)} planes, but a prediction is one label map. Save the argmax of class "
            "scores, or pass --input-format one-hot if the planes are one-hot classes."
        )
    pred = _label_maps(pair.pred, pred, options)[0]
    targets = []
    for path in pair.targets:
        planes = read_labels(path, max_pixels=max_pixels)
        if planes.shape[1:] != pred.shape:
            raise ValueError(
                f"The sizes differ: {pair.pred} is {_size(pred)}, and {path} is {_size(planes)}. "
                "Resize the prediction by nearest neighbour."
            )
        targets.append(_label_maps(path, planes, options))
    return pred.to(device), (targets[0] if len(targets) == 1 else torch.cat(targets)).to(device)


def _label_maps(path: str, planes: Tensor, options: Options) -> Tensor:
    """Apply `input_format` file by file: separate files are annotators, whatever they hold."""
    if len(planes) == 1:
        return planes
    try:
        return read_lone_target(planes[None], options)[0][:, 0]
    except ValueError as error:
        problem = str(error).replace(f"`target` of shape {(1, *planes.shape)}", "the file")
        raise ValueError(f"{path}: {problem}") from None


def _size(maps: Tensor) -> str:
    return f"{maps.shape[-2]} high by {maps.shape[-1]} wide"


def score_image(pred: Tensor, target: Tensor, options: Options) -> Row:
    """Score an (H, W) prediction against (K, H, W) annotations, without rounding to float32."""
    batch = Batch([pred[None]], [target[:, None]], pred.device)
    if options.pairs == "all":
        num_pairs, (*scores, scored) = None, catalogue.EPR.rows(batch, options)[0].tolist()
    else:
        num_pairs, *scores, scored = count(catalogue.pairs_and_terms, batch, options)[0].tolist()
    if not scored:
        return Row(None, None, None, None, None, num_pairs, len(target))
    epr, *terms = (value / ONE for value in scores)
    rpp, rmm, rpm = terms or (None, None, None)
    return Row(epr, to_pr(epr), rpp, rmm, rpm, num_pairs, len(target))


def mean_scores(rows: Sequence[Row]) -> dict[str, float | None]:
    """Each score's mean over the images that have it."""
    columns = {name: [value for row in rows if (value := getattr(row, name)) is not None] for name in SCORES}
    return {name: math.fsum(values) / len(values) if values else None for name, values in columns.items()}
