"""Sparse contingency tables by sorting. Label maps come in long runs, which leaves far less to sort."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from epr_torch._backends.contingency import Contingency, by_annotator
from epr_torch._inputs.labels import Images, as_signed, is_kept

_OPENS_MAP = 2


def tables(preds: Images, target: Images, ignore: tuple[int, ...]) -> list[list[Contingency]]:
    """`contingency_tables`. A device is waited for as often whatever their number."""
    if target[0].device.type == "cpu":  # one map at a time stays in the cache
        maps = [
            (labels, annotation)
            for labels, annotations in zip(preds, target, strict=True)
            for annotation in annotations
        ]
        found = [table for sides in maps for table in _tables([sides], ignore)]
    elif isinstance(preds, Tensor) and isinstance(target, Tensor):
        found = _tables([(preds[:, None], target)], ignore)
    else:
        found = _tables(list(zip(preds, target, strict=True)), ignore)
    return by_annotator(found, preds, target)


def _tables(parts: list[tuple[Tensor, Tensor]], ignore: tuple[int, ...]) -> list[Contingency]:
    """The tables of all maps in the parts, laid end to end."""
    a, b, kept, opens = map(_joined, zip(*(_flattened(*part, ignore) for part in parts), strict=True))
    starts = opens.nonzero()[:, 0]
    lengths = starts.diff(append=starts.new_full((1,), len(a))) * kept[starts]
    annotation = (opens[starts] == _OPENS_MAP).cumsum(0) - 1

    # Numbering in two rounds keeps every key below the square of the number of runs.
    runs = len(starts)
    (predicted, rows), (annotated, columns) = (side[starts].unique(return_inverse=True) for side in (a, b))
    pairs, pair_of_run = (rows * runs + columns).unique(return_inverse=True)
    cells, cell_of_run = (annotation * runs + pair_of_run).unique(return_inverse=True)
    counts = torch.zeros_like(cells).index_add_(0, cell_of_run, lengths)
    pairs = pairs[cells % runs]
    labels = predicted[pairs // runs].long(), annotated[pairs % runs].long()
    found = torch.stack([cells // runs, *labels, counts]).cpu().numpy()

    bounds = np.searchsorted(found[0], np.arange(found[0, -1] + 2, dtype=np.int64))
    maps = (found[1:, start:stop] for start, stop in pairwise(bounds))
    return [Contingency.of(*own[:, own[2] > 0]) for own in maps]  # an ignored cell has no pixel


def _flattened(preds: Tensor, target: Tensor, ignore: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Both sides' labels, which pixels are kept, and which ones open a run or a map."""
    a, b = (as_signed(side)[0].flatten(-3) for side in (preds.expand_as(target), target))
    opens = torch.full(b.shape, _OPENS_MAP, dtype=torch.uint8, device=b.device)
    opens[..., 1:] = (a[..., 1:] != a[..., :-1]) | (b[..., 1:] != b[..., :-1])
    return a.flatten(), b.flatten(), is_kept(target, ignore).flatten(), opens.flatten()


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)
