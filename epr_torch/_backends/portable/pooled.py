"""The loss's sums and gradient over all pairs, without a wait for the device.

For one annotator's labelled pixels, with m_r the sum of p over region r and m the sum over all of them,

    grad_p[i] = sum of w_ij p_j over j != i = (m_r - p_i) - ratio * (m - m_r)
    overlap = sum of <p_i, grad_p[i]> / 2

where `ratio` is what a vote for "apart" counts: 1 unless the loss is balanced.

Once the pixels are sorted by label, m_r is the difference of two running sums. Those are integers in fixed
point, so they lose nothing to cancellation, and do not depend on the order in which a GPU adds.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from epr_torch._backends.contract import Request
from epr_torch._backends.portable.loss import SoftSums, apart_total
from epr_torch._inputs.labels import as_signed, is_kept

# Classes are pooled in groups of about so many values, which bounds the int64 temporaries.
_VALUES_AT_ONCE = 1 << 23


def pooled_sums(request: Request) -> SoftSums:
    """The sums for two or more classes."""
    preds, dtype, with_gradient = request.class_scores, request.wide, request.with_gradient
    from_logits, balanced = request.options.from_logits, request.options.balanced
    gradient = preds.new_empty(preds.shape, dtype=dtype) if with_gradient else None
    # A softmax is blind to what all classes' gradients share. Leaving that out keeps their small differences.
    mean = 1 / preds.shape[1] if from_logits else 0.0
    rows = []
    for i, annotations in enumerate(request.target):
        p = preds[i].flatten(1).to(dtype).contiguous()
        p = p.softmax(0) if from_logits else p
        regions = [_regions(labels, request.options.ignore_index) for labels in annotations.flatten(1)]
        together, apart = torch.stack([_votes(each) for each in regions]).sum(0)
        weighed = apart_total(together, apart, balanced)
        ratio = weighed.to(dtype) / apart.clamp(min=1) if balanced else None
        grad_p = torch.zeros_like(p) if gradient is None else gradient[i].view_as(p).zero_()
        for each in regions:
            _add_annotator(grad_p, p - mean, each, ratio)
        dot, weight = (p * grad_p).sum(0), together - weighed
        rows.append((dot.sum() / 2 + mean * weight.to(dtype), weight, together + weighed))
        if with_gradient and from_logits:
            grad_p.sub_(dot).mul_(p)
    overlap, weight, votes = map(torch.stack, zip(*rows, strict=True))
    return SoftSums(overlap, weight, votes, gradient)


class _Regions(NamedTuple):
    """One annotator's N pixels: which are labelled, their order by label, and where each one's region is in it."""

    kept: Tensor
    order: Tensor
    start: Tensor
    stop: Tensor


def _regions(labels: Tensor, ignore: tuple[int, ...]) -> _Regions:
    kept, labels = is_kept(labels, ignore), as_signed(labels)[0].contiguous()
    in_order, order = labels.sort()
    return _Regions(kept, order, *(torch.searchsorted(in_order, labels, side=side) for side in ("left", "right")))


def _votes(regions: _Regions) -> Tensor:
    """The annotator's votes for "together" and for "apart"."""
    pixels, together = regions.kept.sum(), ((regions.stop - regions.start - 1) * regions.kept).sum() // 2
    return torch.stack([together, pixels * (pixels - 1) // 2 - together])


def _add_annotator(grad_p: Tensor, p: Tensor, regions: _Regions, ratio: Tensor | None) -> None:
    """Add one annotator's part of the (C, N) `grad_p`. A vote for "apart" counts `ratio` times."""
    one = 2.0 ** (56 - len(regions.kept).bit_length())
    share = regions.kept.to(p.dtype)
    # A first column of zeros is where each class's running sum starts.
    scale, order = F.pad(one * share[regions.order], (1, 0)), F.pad(regions.order, (1, 0))
    group = max(1, _VALUES_AT_ONCE // len(share))
    for own, out in zip(p.split(group), grad_p.split(group), strict=True):
        running = own.index_select(1, order).mul_(scale).long()
        running.view(-1).cumsum_(0)  # a GPU scans one long row faster than a few
        inside = running.index_select(1, regions.stop).sub_(running.index_select(1, regions.start))
        everywhere = running[:, -1:] - running[:, :1]
        if ratio is None:
            pull = inside.mul_(2).sub_(everywhere).to(p.dtype)
        else:
            pull = inside.to(p.dtype).sub_((everywhere - inside).to(p.dtype).mul_(ratio))
        out.addcmul_(pull.div_(one).sub_(own), share)
