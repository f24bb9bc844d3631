"""From an image's label maps to its pictures. Of a volume, these show the slice that lost most."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.pairs import Grid, families
from epr_torch._awps.rule import Rule, granularity_of
from epr_torch._inputs.batch import Batch
from epr_torch._inputs.labels import is_kept
from epr_torch._measures.counting import region_sums
from epr_torch._measures.disagreement import disagreement
from epr_torch._options import Options
from epr_torch.plot import _pictures

_MOST_ANNOTATIONS = 12


class Slice(NamedTuple):
    """The pictures of one or several predictions of an image, with one colour for each label."""

    axis: int
    number: int
    """Its index along that axis: the middle one if nothing was lost."""
    region: Sequence[float]
    """The mean region's (depth, height, width), or nothing for a window in pixels."""
    grid: Grid
    costs: list[list[float]]
    """What wrong merges and wrong splits take from each prediction's score, in the whole image."""
    any_ignored: bool
    predictions: list[np.ndarray]
    losses: list[np.ndarray]
    annotations: list[np.ndarray]
    outlines: np.ndarray
    """Those of the first annotation, faintly."""
    photograph: np.ndarray | None


def worst_slice(preds: Sequence[Tensor], target: Tensor, photograph: Tensor | None, options: Options) -> Slice:
    """From (D, H, W) predictions and (K, D, H, W) annotations. A 2-D image has a depth of 1."""
    size = target.shape[1:]
    maps = disagreement(Batch(list(preds), [target] * len(preds), target.device), options)
    shares = [planes.view(2, *size).cpu() for planes in maps]
    axis = families(size)[0]
    lost = torch.stack([planes.movedim(axis + 1, 0).sum((1, 2, 3)) for planes in shares]).sum(0)
    number = int(lost.argmax()) if lost.any() else len(lost) // 2

    def sliced(volumes: Tensor) -> np.ndarray:
        return volumes.select(axis - 3, number).cpu().numpy()

    rule = Rule.of(options)
    region = () if rule.pixels else rule.granularity or granularity_of(region_sums([target], options)[0])
    grid = (rule.fixed() or rule.window(region)).grid(axis)
    kept = is_kept(target, options.ignore_index)
    ignored = _pictures.resized(~sliced(kept))
    predicted = [_pictures.resized(sliced(labels)).astype(np.int64) for labels in preds]
    annotated = _pictures.resized(sliced(target[:_MOST_ANNOTATIONS])).astype(np.int64)
    # A class keeps its colour from image to image.
    present = np.union1d(np.union1d(predicted, annotated), np.arange(options.num_classes))

    def regions(labels: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        return _pictures.outlined(_pictures.hatched(_pictures.regions(labels, present), hidden), labels, 0.8)

    def loss(labels: np.ndarray, planes: Tensor) -> np.ndarray:
        heat = _pictures.heat(sliced(planes) * int(kept.any(0).sum()), grid[:2], np.stack([labels, *annotated]))
        return _pictures.outlined(_pictures.hatched(heat, np.all(ignored, axis=0)), labels, 0.4)

    channels = None if photograph is None else photograph.reshape(*size, -1).select(axis, number)
    return Slice(
        axis,
        number,
        region,
        grid,
        # A wrong vote scores -1 in place of +1.
        costs=[(2 * planes.sum((1, 2, 3), dtype=torch.float64)).tolist() for planes in shares],
        any_ignored=not sliced(kept).all(),
        predictions=[regions(labels, np.zeros_like(ignored[0])) for labels in predicted],
        losses=list(map(loss, predicted, shares)),
        annotations=list(map(regions, annotated, ignored)),
        outlines=_pictures.outlined(np.ones((*ignored.shape[1:], 3)), annotated[0], 0.25),
        photograph=None if channels is None else _pictures.photograph(channels.cpu().float().numpy()),
    )
