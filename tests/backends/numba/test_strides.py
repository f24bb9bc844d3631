"""Copies between any two layouts, and scores that do not depend on the layout."""

from itertools import permutations

import numpy as np
import pytest
import torch

from epr_torch import functional as F
from epr_torch._backends.numba import strides
from tests.scenes import blobs, scores


def stored_as(values, order):
    """The same values, with their axes in that order in memory."""
    return np.ascontiguousarray(values.transpose(order)).transpose(np.argsort(order))


@pytest.mark.parametrize("dtype", [np.uint8, np.int16, np.float32, np.int64])
@pytest.mark.parametrize("shape", [(64, 16), (63, 15), (2, 131, 67), (2, 17, 3, 65)], ids=str)
def test_a_copy_fills_its_crop_and_nothing_beside_it(dtype, shape):
    values = np.random.default_rng(0).integers(1, 256, shape).astype(dtype)
    crop = (slice(1, -1),) * len(shape)
    for read in permutations(range(len(shape))):
        for written in (range(len(shape)), range(len(shape))[::-1]):
            out = stored_as(np.pad(0 * values, 1), written)
            strides.copy(stored_as(np.pad(values, 1, constant_values=7), read)[crop], out[crop])
            assert np.array_equal(out, np.pad(values, 1))


def test_five_axes_gaps_and_repeats():
    values = stored_as(np.random.default_rng(0).integers(99, size=(2, 3, 9, 4, 34)), (1, 4, 0, 3, 2))
    for view in (values, values[..., ::2], values[:, :, ::2], np.broadcast_to(values[:1], values.shape)):
        assert np.array_equal(strides.contiguous(view), view)
        assert strides.contiguous(view).flags.c_contiguous


@pytest.mark.parametrize("pairs", ["awps", "all"])
@pytest.mark.parametrize("sides", [(35, 70), (18, 66, 21)], ids=str)
def test_fortran_order_changes_no_bit(sides, pairs):
    def fortran(tensor):
        return torch.from_numpy(np.asfortranarray(tensor))

    def results(preds, target, logits):
        options = {"spatial_dims": len(sides), "pairs": pairs, "ignore_index": 0}
        loss = F.soft_epr_loss(logits.requires_grad_(), target, **options)
        return F.pair_confusion(preds, target, **options), loss, torch.autograd.grad(loss, logits)[0]

    preds, target, logits = blobs(1, *sides), blobs(1, 1, *sides, seed=1), scores(1, 5, *sides)
    expected = results(preds, target, logits.clone())
    assert all(map(torch.equal, results(fortran(preds), fortran(target), fortran(logits)), expected))
    assert all(map(torch.equal, results(preds, fortran(target), logits), expected))
