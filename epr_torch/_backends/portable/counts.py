"""One image's integer counts over the sampled pairs. `joined` is 1 where the prediction puts a pair together."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from epr_torch._backends.portable.tiles import Pairs, Tile, Tiling, narrowed, same_label
from epr_torch._inputs.labels import is_kept


def table(preds: Tensor, pairs: Pairs) -> Tensor:
    """A row of `count_table`."""
    counts = preds.new_zeros(4, dtype=torch.int64)
    for tiling, tile, joined in _verdicts(preds, pairs):
        counts += tiling.totals(*_votes(*tiling.votes(tile), joined))
    return _table(counts)


def terms(preds: Tensor, pairs: Pairs) -> Tensor:
    """A row of `count_terms`."""
    counts = preds.new_zeros(5, dtype=torch.int64)
    for tiling, tile, joined in _verdicts(preds, pairs):
        together, votes = tiling.votes(tile)
        product = (together - (votes - together)) * (2 * joined - 1)  # w * f
        agreed = product.clamp(min=0)
        rpp = agreed * joined
        counts += tiling.totals(rpp, agreed - rpp, product - agreed, votes, votes.clamp(max=1))
    return counts


def class_tables(preds: Tensor, pairs: Pairs, classes: int) -> tuple[Tensor, Tensor]:
    """One image's part of `count_classes`."""
    tables = preds.new_zeros(4, classes + 1, dtype=torch.int64)  # the last takes all other labels
    labels = pairs.target.long()
    is_class = (labels >= 0) & (labels < classes)
    for annotation, own in zip(pairs.target, labels.masked_fill(~is_class, classes), strict=True):
        by_pixel = pixel_tables(preds, pairs._replace(target=annotation[None]))
        tables.index_add_(1, own.flatten(), by_pixel.flatten(1).long())
    return tables[:, :-1].T, (is_kept(pairs.target, pairs.ignore) & ~is_class).any()


def pixel_tables(preds: Tensor, pairs: Pairs) -> Tensor:
    """One image's part of `pixel_tables`."""
    return _table(_at_both_ends(_votes, 4, preds, pairs))


def pixel_errors(preds: Tensor, pairs: Pairs) -> Tensor:
    """One image's part of `pixel_errors`."""
    return _at_both_ends(_errors, 3, preds, pairs)


def _votes(together: Tensor, votes: Tensor, joined: Tensor) -> list[Tensor]:
    apart = votes.sub_(together)
    return [apart, apart * joined, together, together * joined]


def _table(sums: Tensor) -> Tensor:
    """From the sums of `_votes`."""
    apart, n01, together, n11 = sums
    return torch.stack([apart - n01, n01, together - n11, n11])


def _errors(together: Tensor, votes: Tensor, joined: Tensor) -> list[Tensor]:
    w = together - (votes - together)
    return [-w.clamp(max=0) * joined, w.clamp(min=0) * (1 - joined), votes]


def _verdicts(preds: Tensor, pairs: Pairs) -> Iterator[tuple[Tiling, Tile, Tensor]]:
    """Each tile, with its `joined`."""
    preds = narrowed(preds)
    for tiling in pairs.tilings():
        labels = tiling.split(preds)
        for tile in tiling.tiles():
            yield tiling, tile, same_label(tile, labels)


def _at_both_ends(of_pair: Callable[..., list[Tensor]], values: int, preds: Tensor, pairs: Pairs) -> Tensor:
    """For each pixel, the int32 sums of so many values over the pairs that it is in."""
    preds, sums = narrowed(preds), preds.new_zeros(values, *preds.shape, dtype=torch.int32)
    for tiling in pairs.tilings():
        labels = tiling.split(preds)
        planes = labels.new_zeros(values, *labels.shape, dtype=torch.int32)
        for mirrored in (False, True):
            for tile in tiling.tiles(depth=4, mirrored=mirrored):
                found = torch.stack(of_pair(*tiling.votes(tile), same_label(tile, labels)))
                tile.pixels(planes).add_(found.sum((-4, -3), keepdim=True, dtype=torch.int32))
        tiling.add(planes, sums)
    return sums
