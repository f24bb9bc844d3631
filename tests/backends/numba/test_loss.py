"""The loss's kernels: bands of rows, and 16-bit floats, which they read as they are."""

import pytest
import torch

from epr_torch import functional as F
from epr_torch._backends import numba, portable
from epr_torch._backends.numba import overlap, probabilities, runtime
from tests.backends.jobs import scaled
from tests.scenes import blobs, scores

NARROW = [torch.bfloat16, torch.float16]


@runtime.kernel
def read_row(scores, p, shape):
    probabilities.read_row(scores, 0, 0, False, p, probabilities.LANES, shape)


@pytest.mark.parametrize("dtype", NARROW, ids=str)
def test_every_16_bit_float_is_read_exactly(dtype):
    raw = torch.arange(-(2**15), 2**15).short()
    half = len(raw) // 2 + probabilities.LANES
    p = torch.zeros(probabilities.LANES + 2 * half)
    shape = 1, 1, len(raw), half, half
    read_row((raw.numpy(), 0, dtype == torch.float16), p.numpy(), shape)
    read = p[probabilities.LANES :].view(2, half)[:, : len(raw) // 2].T.flatten()
    torch.testing.assert_close(read, raw.view(dtype).float(), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("dtype", NARROW, ids=str)
@pytest.mark.parametrize("sides", [(9, 101), (4, 5, 35)], ids=str)
def test_they_give_the_loss_and_the_rounded_gradient_of_float32(dtype, sides):
    narrow, target = scores(2, 3, *sides).to(dtype).movedim(1, -1).contiguous().movedim(-1, 1), blobs(2, *sides)
    results = []
    for logits in (narrow.requires_grad_(), narrow.detach().float().contiguous().requires_grad_()):
        loss = F.soft_epr_loss(logits, target, backend="numba", spatial_dims=len(sides))
        results.append((loss, torch.autograd.grad(1024 * loss, logits)[0].to(dtype)))
    assert all(map(torch.equal, *results))


@pytest.mark.parametrize("dtype", [*NARROW, torch.float32], ids=str)
def test_scaling_gives_the_portable_back_ends_bits(threads, dtype):
    threads(3)
    gradient = scores(3, 2, 127, 131)
    gradient[1] = torch.nan
    given = gradient, torch.tensor([-0.3, 0, -1e-4]), torch.tensor(7.0).expand(3), dtype
    assert torch.equal(scaled(numba, *given), scaled(portable, *given))


@pytest.mark.parametrize("dtype", NARROW, ids=str)
def test_the_gradient_is_rounded_as_pytorch_rounds(dtype):
    # Every sign and exponent, with the bits that both formats drop at a tie and on either side of one.
    ties = torch.arange(-(2**19), 2**19, dtype=torch.int32) << 12
    gradient, one = torch.cat([ties - 1, ties, ties + 1]).view(torch.float32)[None], torch.ones(1)
    found, expected = scaled(numba, gradient, one, one, dtype), gradient.to(dtype)
    assert torch.equal(found.isnan(), expected.isnan())
    assert torch.equal(*(side[~expected.isnan()].view(torch.int16) for side in (found, expected)))


@pytest.mark.parametrize("window", [3, (12, 4)], ids=str)
def test_bands_of_rows_give_the_gradient_of_the_whole_image(monkeypatch, window):
    logits, target = scores(1, 3, 61, 9).requires_grad_(), blobs(1, 61, 9)

    def differentiate():
        loss = F.soft_epr_loss(logits, target, window=window, balanced=True, backend="numba")
        return loss, torch.autograd.grad(loss, logits)[0]

    whole = differentiate()
    monkeypatch.setattr(overlap, "_SMALL", 0)
    monkeypatch.setattr(overlap, "_WINDOWS", 2)
    assert all(map(torch.equal, differentiate(), whole))
