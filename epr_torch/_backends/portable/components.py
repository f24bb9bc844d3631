"""Bounding boxes of the connected components of a label map, found on the host. Corners count as touching."""

from itertools import product

import numpy as np
from torch import Tensor

from epr_torch._awps.rule import RegionSums
from epr_torch._inputs.labels import as_signed


def component_sums(annotations: Tensor, ignore: tuple[int, ...]) -> RegionSums:
    """The region sums of (K, D, H, W) annotations on the CPU, with each component as a region."""
    labels, ignored = as_signed(annotations, ignore)
    return [_volume_sums(volume, ignored) for volume in labels.numpy()]


def _volume_sums(volume: np.ndarray, ignored: tuple[int, ...]) -> tuple[int, ...]:
    """Link the horizontal runs into a graph, so that the cost does not grow with the number of labels."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    depth, height, width = volume.shape
    opens = np.ones(volume.shape, bool)
    opens[..., 1:] = volume[..., 1:] != volume[..., :-1]
    starts = np.flatnonzero(opens)
    z, y, x = np.unravel_index(starts, volume.shape)
    last_x = x + np.diff(starts, append=volume.size) - 1
    label = volume[z, y, x]

    # Of two runs that touch, one has a pixel of the other in its own first column, or in the one before.
    links = []
    for dz, dy, dx in product((-1, 0, 1) if depth > 1 else (0,), (-1, 0, 1), (-1, 0)):
        if dz or dy:
            run = np.flatnonzero(
                (z + dz >= 0) & (z + dz < depth) & (y + dy >= 0) & (y + dy < height) & (x + dx >= 0)
            )
            run = run[volume[z[run] + dz, y[run] + dy, x[run] + dx] == label[run]]
            touched = starts[run] + (dz * height + dy) * width + dx
            links.append((run, np.searchsorted(starts, touched, side="right") - 1))
    first, second = np.concatenate(links, axis=1)
    graph = coo_matrix((np.ones(len(first), bool), (first, second)), shape=(len(starts),) * 2)
    count, component = connected_components(graph, directed=False)

    kept = np.empty(count, bool)
    kept[component] = ~np.isin(label, np.array(ignored, np.int64))

    def summed_extent(low: np.ndarray, high: np.ndarray) -> int:
        lowest, highest = np.full(count, volume.size, np.int64), np.zeros(count, np.int64)
        np.minimum.at(lowest, component, low)
        np.maximum.at(highest, component, high)
        return int((highest - lowest + 1)[kept].sum())

    return int(kept.sum()), summed_extent(z, z), summed_extent(y, y), summed_extent(x, last_x)
