"""The loss's sums as kernels write them, the loss from those sums, and its gradient from the overlap's."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from epr_torch._backends.triton import runtime
from epr_torch._backends.triton.floats import write


def from_sums(sums: Tensor, dtype: torch.dtype, clamp: bool) -> tuple[Tensor, Tensor, Tensor]:
    """`portable.loss.from_sums` in one launch, for (B, 3) float64 sums. A test ties the two together."""
    images = len(sums)
    loss, slope, scored = (sums.new_empty(shape, dtype=dtype) for shape in (images, images, ()))
    block = runtime.block(runtime.THREADS, images, 1024)
    runtime.launch(_loss_kernel, 1, loss, slope, scored, sums, images, CLAMP=clamp, IMAGES=block)
    return loss, slope, scored


def scale(gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Tensor:
    """`portable.scale`."""
    scaled, size = torch.empty_like(gradient, dtype=dtype), gradient.shape[1:].numel()
    block = runtime.block(16 * runtime.THREADS, size, 2**16)
    factors = slope.contiguous(), upstream, upstream.stride(0)
    runtime.launch(
        _scale_kernel, len(slope) * runtime.cdiv(size, block), scaled, gradient, size, *factors, BLOCK=block
    )
    return scaled


@triton.jit
def balance(
    together: tl.tensor, apart: tl.tensor, wanted: tl.tensor, like: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """`apart_total`: what a vote for "apart" counts, and whether those then add up to the others."""
    weighed = (together > 0) & (apart > 0) & wanted
    return tl.where(weighed, together.to(like.dtype) / tl.maximum(apart, 1).to(like.dtype), 1.0), weighed


@triton.jit
def store_sums(
    sums: tl.tensor, overlap: tl.tensor, together: tl.tensor, apart: tl.tensor, SHARE: tl.constexpr
) -> None:
    """A program's part of the overlap, the weight and the votes. As float64, one launch can add up all three."""
    sums += tl.program_id(0).to(tl.int64) * 3
    tl.store(sums, overlap.to(tl.float64) * SHARE)
    tl.store(sums + 1, (together - apart).to(tl.float64) * SHARE)
    tl.store(sums + 2, (together + apart).to(tl.float64) * SHARE)


@runtime.kernel()
def _loss_kernel(
    losses: tl.tensor,
    slopes: tl.tensor,
    scored: tl.tensor,
    sums: tl.tensor,
    images: tl.tensor,
    CLAMP: tl.constexpr,
    IMAGES: tl.constexpr,
) -> None:
    voted = tl.full([IMAGES], 0, tl.int32)
    for first in range(0, images, IMAGES):
        image = first + tl.arange(0, IMAGES).to(tl.int64)
        inside = image < images
        overlap = tl.load(sums + 3 * image, inside, 0.0)
        weight = tl.load(sums + 3 * image + 1, inside, 0.0)
        votes = tl.load(sums + 3 * image + 2, inside, 0.0)
        divisor = tl.maximum(votes, 1)
        loss = (votes + weight - 2 * overlap) / divisor
        if CLAMP:
            loss = tl.where(loss < 0, 0.0, tl.where(loss > 2, 2.0, loss))
        tl.store(losses + image, tl.where(votes > 0, loss, 0.0), inside)
        tl.store(slopes + image, tl.where(votes > 0, -2 / divisor, 0.0), inside)
        voted += votes > 0
    tl.store(scored, tl.maximum(tl.sum(voted, 0), 1))


@runtime.kernel()
def _scale_kernel(
    scaled: tl.tensor,
    gradient: tl.tensor,
    size: tl.tensor,
    slopes: tl.tensor,
    upstream: tl.tensor,
    per_upstream: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    program, blocks = tl.program_id(0).to(tl.int64), (size.to(tl.int64) + BLOCK - 1) // BLOCK
    image, first, cell = program // blocks, program % blocks * BLOCK, tl.arange(0, BLOCK)
    start, left = image * size + first, tl.minimum(size - first, BLOCK).to(tl.int32)
    slope = tl.load(slopes + image)
    factor = tl.where(slope == 0, 0.0, slope * tl.load(upstream + image * per_upstream))
    values = tl.load(gradient + start + cell, cell < tl.where(slope == 0, 0, left), 0.0)
    write(scaled + start + cell, factor * values, cell < left)
