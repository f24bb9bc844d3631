"""The loss's sums and gradient over the sampled pairs."""

from collections.abc import Iterable

import torch
from torch import Tensor

from epr_torch._backends.contract import SoftSums
from epr_torch._backends.portable.tiles import Tiling, dense


def soft_sums(
    preds: Tensor, images: Iterable[Iterable[Tiling]], from_logits: bool, with_gradient: bool
) -> SoftSums:
    """`Backend.soft_sums`, given each image's tilings."""
    dtype = torch.promote_types(preds.dtype, torch.float32)
    gradient = preds.new_zeros(preds.shape, dtype=dtype) if with_gradient else None
    overlap, counts = preds.new_zeros(len(preds), dtype=dtype), preds.new_zeros(len(preds), 2, dtype=torch.int64)
    for i, tilings in enumerate(images):
        p = preds[i].to(dtype).contiguous()
        p = p.softmax(0) if from_logits else p
        for tiling in tilings:
            planes = tiling.split(p)
            grad_p = torch.zeros_like(planes)
            counts[i].add_(_add_grad_p(grad_p, planes, tiling, mirrored=False))
            overlap[i].add_((planes * grad_p).sum())
            if gradient is not None:
                _add_grad_p(grad_p, planes, tiling, mirrored=True)
                tiling.add(grad_p, gradient[i])
        if gradient is not None and from_logits:
            gradient[i].sub_((p * gradient[i]).sum(0)).mul_(p)
    return SoftSums(overlap, counts[:, 0], counts[:, 1], gradient)


def _add_grad_p(grad_p: Tensor, p: Tensor, tiling: Tiling, mirrored: bool) -> Tensor:
    """Add w * p_j to each pixel's grad_p for its partners j. Returns the sum of w and the votes."""
    counts = p.new_zeros(2, dtype=torch.int64)
    for tile in tiling.tiles(depth=len(p) * p.element_size() // 2, mirrored=mirrored):
        w, votes = tiling.weights(tile)
        weighted = dense(torch.mul, tile.partners(p), w.to(p.dtype))
        tile.pixels(grad_p).add_(weighted.sum((-4, -3), keepdim=True))
        counts += tiling.totals(w, votes)
    return counts
