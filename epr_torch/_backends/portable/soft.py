"""The loss's sums and gradient over the sampled pairs."""

import torch
from torch import Tensor

from epr_torch._backends.contract import Request
from epr_torch._backends.portable.loss import SoftSums, apart_total
from epr_torch._backends.portable.tiles import Pairs, Tiling, dense


def soft_sums(request: Request, images: list[Pairs]) -> SoftSums:
    """The sums for two or more classes, over each image's pairs."""
    preds, dtype = request.class_scores, request.wide
    from_logits, balanced = request.options.from_logits, request.options.balanced
    gradient = preds.new_zeros(preds.shape, dtype=dtype) if request.with_gradient else None
    overlap, counts = preds.new_zeros(len(preds), dtype=dtype), preds.new_zeros(len(preds), 2, dtype=torch.int64)
    for i, pairs in enumerate(images):
        tilings = list(pairs.tilings())
        p = preds[i].to(dtype).contiguous()
        p = p.softmax(0) if from_logits else p
        for tiling in tilings:
            for tile in tiling.tiles():
                counts[i].add_(tiling.totals(*tiling.votes(tile)))
        together, apart = counts[i, 0], counts[i, 1] - counts[i, 0]
        ratio = apart_total(together, apart, True).to(dtype) / apart.clamp(min=1) if balanced else None
        for tiling in tilings:
            planes = tiling.split(p)
            grad_p = torch.zeros_like(planes)
            _add_partners(grad_p, planes, tiling, ratio, mirrored=False)
            overlap[i].add_((planes * grad_p).sum())
            if gradient is not None:
                _add_partners(grad_p, planes, tiling, ratio, mirrored=True)
                tiling.add(grad_p, gradient[i])
        if gradient is not None and from_logits:
            gradient[i].sub_((p * gradient[i]).sum(0)).mul_(p)
    together, votes = counts.unbind(1)
    apart = apart_total(together, votes - together, balanced)
    return SoftSums(overlap, together - apart, together + apart, gradient)


def _add_partners(grad_p: Tensor, p: Tensor, tiling: Tiling, ratio: Tensor | None, mirrored: bool) -> None:
    """Add w * p_j to each pixel's `grad_p`, for its partners j. A vote for "apart" counts `ratio` times."""
    for tile in tiling.tiles(depth=len(p) * p.element_size() // 2, mirrored=mirrored):
        together, votes = tiling.votes(tile)
        apart = votes.sub_(together)
        w = together.sub_(apart).to(p.dtype) if ratio is None else together - ratio * apart
        tile.pixels(grad_p).add_(dense(torch.mul, tile.partners(p), w).sum((-4, -3), keepdim=True))
