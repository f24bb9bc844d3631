"""Which labels a batch holds, from some of its rows: reading them all would take a tenth of an update."""

import numpy as np
import torch
from torch import Tensor

from epr_torch._inputs.labels import Images, tensors_of

_VALUES = 2**14
_FEW = 2**10


def rows(images: Tensor, turn: int | None, parts: int = 1) -> Tensor:
    """Evenly spaced rows, other ones in each `turn`, or all for None. Several `parts` share one sample."""
    step = (images.numel() * parts // _VALUES) | 1  # Odd, so that each image of a batch gives other rows.
    if turn is None or step == 1:
        return images
    stacked = images.view(-1, images.shape[-1]) if images.is_contiguous() else images
    return stacked[..., 7 * turn % min(step, stacked.shape[-2]) :: step, :]


def labels_in(images: Images, turn: int | None) -> set[int]:
    """The labels in those rows."""
    found: set[int] = set()
    for maps in (tensors := tensors_of(images)):
        values = on_host(rows(maps, turn, len(tensors))).ravel("K")
        found.update(values[:1].tolist())
        # Labels come in runs, which makes this several times as fast as `np.unique`.
        values = _changes(values)
        if len(values) > _FEW:
            values.sort()
            found.add(values[0].item())
            values = _changes(values)
        found.update(values.tolist())
    return found


def _changes(values: np.ndarray) -> np.ndarray:
    return values[1:].compress(values[1:] != values[:-1])


def is_integer(maps: Tensor) -> bool:
    """Whether maps are neither floats nor bools."""
    return not maps.is_floating_point() and maps.dtype != torch.bool


def on_host(labels: Tensor) -> np.ndarray:
    """Labels of any dtype as NumPy's integers."""
    return (labels if is_integer(labels) else labels.long()).cpu().numpy()
