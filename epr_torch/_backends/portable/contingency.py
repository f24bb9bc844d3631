"""Sparse contingency tables by sorting. Label maps come in long runs, which leaves far less to sort."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from epr_torch._backends.contract import Contingency
from epr_torch._inputs.labels import Images, as_signed, is_kept

_OPENS_MAP = 2


def tables(preds: Images, target: Images, ignore: tuple[int, ...]) -> list[Contingency]:
    """An ordered table for each annotator of each image. A device is waited for as often whatever their number."""
    if target[0].device.type == "cpu":  # one map at a time stays in the cache
        maps = [
            (labels, annotation)
            for labels, annotations in zip(preds, target, strict=True)
            for annotation in annotations
        ]
        return [table for sides in maps for table in _tables([sides], ignore)]
    if isinstance(preds, Tensor) and isinstance(target, Tensor):
        return _tables([(preds[:, None], target)], ignore)
    return _tables(list(zip(preds, target, strict=True)), ignore)


def _tables(parts: list[tuple[Tensor, Tensor]], ignore: tuple[int, ...]) -> list[Contingency]:
    """The tables of all maps in the parts, laid end to end."""
    a, b, kept, opens = map(_joined, zip(*(_flattened(*part, ignore) for part in parts), strict=True))
    starts = opens.nonzero()[:, 0]
    lengths = starts.diff(append=starts.new_full((1,), len(a))) * kept[starts]
    annotation = (opens[starts] == _OPENS_MAP).cumsum(0) - 1

    # Numbering in two rounds keeps every key below the square of the number of runs.
    runs = len(starts)
    rows, columns = (side[starts].unique(return_inverse=True)[1] for side in (a, b))
    pairs, pair_of_run = (rows * runs + columns).unique(return_inverse=True)
    cells, cell_of_run = (annotation * runs + pair_of_run).unique(return_inverse=True)
    counts = torch.zeros_like(cells).index_add_(0, cell_of_run, lengths)
    pairs = pairs[cells % runs]
    found = torch.stack([cells // runs, pairs // runs, pairs % runs, counts]).cpu().numpy()

    bounds = np.searchsorted(found[0], np.arange(found[0, -1] + 2, dtype=np.int64))
    return [_renumbered(found[1:, start:stop]) for start, stop in pairwise(bounds)]


def _flattened(preds: Tensor, target: Tensor, ignore: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Both sides' labels, which pixels are kept, and which ones open a run or a map."""
    a, b = (as_signed(side)[0].flatten(-3) for side in (preds.expand_as(target), target))
    opens = torch.full(b.shape, _OPENS_MAP, dtype=torch.uint8, device=b.device)
    opens[..., 1:] = (a[..., 1:] != a[..., :-1]) | (b[..., 1:] != b[..., :-1])
    return a.flatten(), b.flatten(), is_kept(target, ignore).flatten(), opens.flatten()


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _renumbered(cells: np.ndarray) -> Contingency:
    """One map's (row, column, count) cells without the ignored ones, and without gaps in the numbers."""
    return Contingency.of(*cells[:, cells[2] > 0])
