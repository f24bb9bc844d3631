"""One image's integer counts over the sampled pairs."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from epr_torch._backends.portable.tiles import Tile, Tiling, same_label


def table(preds: Tensor, tilings: Iterable[Tiling]) -> Tensor:
    """A row of `Backend.count_table`."""
    counts = preds.new_zeros(4, dtype=torch.int64)
    for tiling, tile, joined in _verdicts(preds, tilings):
        together, votes = tiling.votes(tile)
        apart = votes.sub_(together)
        counts += tiling.totals(apart, apart * joined, together, together * joined)
    apart, n01, together, n11 = counts
    return torch.stack([apart - n01, n01, together - n11, n11])


def terms(preds: Tensor, tilings: Iterable[Tiling]) -> Tensor:
    """A row of `Backend.count_terms`."""
    counts = preds.new_zeros(5, dtype=torch.int64)
    for tiling, tile, joined in _verdicts(preds, tilings):
        w, votes = tiling.weights(tile)
        product = w * (2 * joined - 1)
        agreed = product.clamp(min=0)
        rpp = agreed * joined
        counts += tiling.totals(rpp, agreed - rpp, product - agreed, votes, votes.clamp(max=1))
    return counts


def shares(preds: Tensor, tilings: Iterable[Tiling]) -> Tensor:
    """int32 (3, D, H, W), over the pairs that each pixel is in: |w| if wrongly merged, if wrongly split; votes."""
    sums = preds.new_zeros(3, *preds.shape, dtype=torch.int32)
    for tiling in tilings:
        labels = tiling.split(preds)
        planes = labels.new_zeros(3, *labels.shape, dtype=torch.int32)
        for mirrored in (False, True):
            for tile in tiling.tiles(depth=4, mirrored=mirrored):
                (w, votes), joined = tiling.weights(tile), same_label(tile, labels)
                values = torch.stack([-w.clamp(max=0) * joined, w.clamp(min=0) * (1 - joined), votes])
                tile.pixels(planes).add_(values.sum((-4, -3), keepdim=True, dtype=torch.int32))
        tiling.add(planes, sums)
    return sums


def _verdicts(preds: Tensor, tilings: Iterable[Tiling]) -> Iterator[tuple[Tiling, Tile, Tensor]]:
    """Each tile, with a 1 for each of its pairs that the prediction puts together."""
    for tiling in tilings:
        labels = tiling.split(preds)
        for tile in tiling.tiles():
            yield tiling, tile, same_label(tile, labels)
