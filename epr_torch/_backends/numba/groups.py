"""A request in groups of images, each of which one thread takes from labels to sums."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.pairs import Window
from epr_torch._awps.rule import RegionSums, Rule
from epr_torch._backends.contract import Request
from epr_torch._backends.numba.components import component_sums
from epr_torch._backends.numba.relabel import Relabelled, relabel_prediction, relabel_target
from epr_torch._backends.numba.threads import parts, run
from epr_torch._inputs.labels import Images, as_signed

# Images are taken together up to this many pixels, since Python would cost more than a small one's kernels.
_GROUP = 1 << 15


class Group(NamedTuple):
    """Images of one size, as signed labels."""

    images: slice
    preds: np.ndarray
    """(n, D, H, W), or empty if the request has no predicted labels."""
    target: np.ndarray
    """(n, K, D, H, W)"""
    ignored: np.ndarray
    dtype: torch.dtype
    """The target's own."""

    def annotations(self) -> Relabelled:
        """The target's indices."""
        return relabel_target(self.target, self.ignored)

    def both_sides(self, threads: int) -> list[Relabelled]:
        """The prediction's indices and the target's, side by side if there are threads for it."""
        if threads == 1:
            return [relabel_prediction(self.preds), self.annotations()]
        return run(
            lambda job, *given: job(*given), [(relabel_prediction, self.preds), (self.annotations,)], threads
        )

    def windows(self, annotations: Relabelled, rule: Rule) -> list[Window]:
        """Each image's window."""
        if fixed := rule.fixed():
            return [fixed] * len(self.target)
        sums = region_sums(annotations, rule.connected)
        return [rule.measured(sums[start:stop]) for start, stop in parts(len(sums), len(self.target))]


def split(request: Request, join_small: bool = False) -> list[Group]:
    """A group for each image or, with `join_small`, for several small ones of a batch tensor."""
    preds, target, ignore = request.preds, request.target, request.options.ignore_index
    if isinstance(preds, list) or isinstance(target, list):
        images = [slice(i, i + 1) for i in range(len(target))]
        return [Group(i, *_arrays(_one(preds, i), _one(target, i), ignore)) for i in images]
    labels, annotations, *rest = _arrays(preds, target, ignore)
    size = max(1, _GROUP // annotations[0].size) if join_small else 1
    images = [slice(i, i + size) for i in range(0, len(target), size)]
    return [Group(i, labels[i], annotations[i], *rest) for i in images]


def pixels(request: Request) -> int:
    """The annotated pixels, which measure the work."""
    return request.target.numel() if isinstance(request.target, Tensor) else sum(map(Tensor.numel, request.target))


def region_sums(annotations: Relabelled, connected: bool) -> RegionSums:
    """Those of each map."""
    return component_sums(annotations) if connected else annotations.sums


def _one(images: Images, image: slice) -> Tensor | None:
    if isinstance(images, Tensor):
        return images[image]
    return images[image.start][None] if images else None


def _arrays(preds: Tensor | None, target: Any, ignore: tuple[int, ...]) -> Any:
    signed, held = as_signed(target, ignore)
    labels = np.empty(0) if preds is None or preds.is_floating_point() else as_signed(preds)[0].numpy()
    return labels, signed.numpy(), np.array(held, np.int64), target.dtype
