"""The branches that only large inputs take, reached on small ones by lowering their thresholds."""

import math
from functools import partial

import numpy as np
import pytest
import torch

from epr_torch import functional as F
from epr_torch._backends.contingency import PairCounts
from epr_torch._backends.numba import (
    contingency,
    counts,
    groups,
    labels,
    memory,
    overlap,
    relabel,
    slices,
    threads,
)
from epr_torch._backends.portable import labels as portable_labels
from epr_torch._backends.portable import pooled, tiles
from tests.scenes import blobs, scores

LOWERED = {
    contingency: {"_FIRST_ROOM": 2},
    counts: {"_MOST_OFFSETS": 3, "_STRIPS": 1},
    groups: {"_GROUP": 1},
    labels: {"_SLAB": 2000},
    memory: {"_LARGE": 1 << 14},
    overlap: {"_SMALL": 0, "_WINDOWS": 1},
    pooled: {"_VALUES_AT_ONCE": 100},
    slices: {"_STACK": 500, "_NEIGHBOURS": 17},
    threads: {"_PIXELS_PER_THREAD": 1},
    tiles: {"_STACK": 2000, "_CPU_TILE": 10_000},
}


def results(logits, target, **options):
    """What must keep its bits, and the loss with its gradient."""
    functions = F.extended_probabilistic_rand, F.pair_confusion, partial(F.class_confusion, num_classes=4)
    exact = [function(logits, target, **options) for function in functions]
    exact += F.epr_terms(logits, target, **options) if "window" in options else []
    loss = F.soft_epr_loss(logits.requires_grad_(), target, balanced=True, **options)
    return exact, [loss, *torch.autograd.grad(loss, logits)]


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("pairs", [{"window": 4}, {"pairs": "all"}], ids=str)
@pytest.mark.parametrize(("images", "sides"), [(1, (23, 140)), (3, (3, 5)), (1, (5, 33, 37))], ids=str)
def test_work_in_many_parts_gives_what_it_does_in_one(monkeypatch, request, backend, pairs, images, sides):
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    given = scores(images, 5, *sides), blobs(images, 2, *sides, noise=0.1)
    options = {"backend": backend, "ignore_index": 0, "spatial_dims": len(sides), **pairs}
    exact, rounded = results(*given, **options)
    for module, values in LOWERED.items():
        for name, value in values.items():
            monkeypatch.setattr(module, name, value)
    for count in (1, 2, 7) if backend == "numba" else (1,):
        torch.set_num_threads(count)
        found = results(*given, **options)
        torch.testing.assert_close(found[0], exact, rtol=0, atol=0)
        torch.testing.assert_close(found[1], rounded, rtol=1e-5, atol=1e-8)


def test_more_labels_than_each_table_has_room_for(monkeypatch):
    preds, target = blobs(1, 9, 70, labels=40, noise=0.3), blobs(1, 2, 9, 70, labels=40, noise=0.3, seed=1)
    options = {"regions": "connected", "ignore_index": 0}
    expected = F.class_confusion(preds, target, 40, backend="torch", **options)
    rooms = [(dtype, room) for (dtype, _), room in zip(relabel._ROOMS, (4, 8, 16, 39), strict=True)]
    monkeypatch.setattr(relabel, "_ROOMS", rooms)
    assert torch.equal(F.class_confusion(preds, target, 40, backend="numba", **options), expected)
    with pytest.raises(ValueError, match='Pass backend="torch"'):
        F.class_confusion(preds, target, 40, backend="numba")


def test_pairs_of_more_pixels_than_int64_can_square():
    sizes = [2**32, 3, 2**31]
    counted = PairCounts.of(np.array([0, 0, 1]), np.array([0, 1, 1]), np.array(sizes))
    groups = [sizes[0], sum(sizes[1:])], [sum(sizes[:2]), sizes[2]], sizes
    assert counted == (sum(sizes), *(sum(math.comb(size, 2) for size in group) for group in groups))


@pytest.mark.parametrize("classes", [255, 256])
def test_the_portable_back_end_labels_more_classes_than_a_byte_counts_down(classes):
    logits = torch.eye(classes).view(1, classes, 1, 1, classes)
    assert portable_labels.highest(logits)[1].flatten().tolist() == list(range(classes))
