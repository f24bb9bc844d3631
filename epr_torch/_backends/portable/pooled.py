"""The loss's sums and gradient over all pairs, without a wait for the device.

For one annotator's labelled pixels, with m_r the sum of p over region r and m the sum over all of them,

    grad_p[i] = sum of w_ij p_j over j != i = 2 m_r - m - p_i        overlap = sum of <p_i, grad_p[i]> / 2

Once the pixels are sorted by label, m_r is the difference of two running sums. Those are integers in fixed
point, so they lose nothing to cancellation, and do not depend on the order in which a GPU adds.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from epr_torch._backends.contract import SoftSums
from epr_torch._inputs.labels import Images, as_signed, is_kept

# Classes are pooled in groups of about so many values, which bounds the int64 temporaries.
_VALUES_AT_ONCE = 1 << 23


def pooled_sums(
    preds: Tensor, target: Images, ignore: tuple[int, ...], from_logits: bool, with_gradient: bool
) -> SoftSums:
    """`Backend.pooled_sums`."""
    dtype = torch.promote_types(preds.dtype, torch.float32)
    gradient = preds.new_empty(preds.shape, dtype=dtype) if with_gradient else None
    # A softmax is blind to what all classes' fields share. Leaving that out keeps their small differences.
    mean = 1 / preds.shape[1] if from_logits else 0.0
    rows = []
    for i, annotations in enumerate(target):
        p = preds[i].flatten(1).to(dtype).contiguous()
        p = p.softmax(0) if from_logits else p
        grad_p = torch.zeros_like(p) if gradient is None else gradient[i].view_as(p).zero_()
        counts = [_add_grad_p(grad_p, p - mean, labels, ignore) for labels in annotations.flatten(1)]
        weight, votes = torch.stack(counts).sum(0)
        dot = (p * grad_p).sum(0)
        rows.append((dot.sum() / 2 + mean * weight.to(dtype), weight, votes))
        if with_gradient and from_logits:
            grad_p.sub_(dot).mul_(p)
    overlap, weight, votes = map(torch.stack, zip(*rows, strict=True))
    return SoftSums(overlap, weight, votes, gradient)


def _add_grad_p(grad_p: Tensor, p: Tensor, labels: Tensor, ignore: tuple[int, ...]) -> Tensor:
    """Add one annotator's (C, N) grad_p, and return their sum of w and their votes."""
    kept, labels = is_kept(labels, ignore), as_signed(labels)[0].contiguous()
    in_order, order = labels.sort()
    start, stop = (torch.searchsorted(in_order, labels, side=side) for side in ("left", "right"))

    one = 2.0 ** (56 - len(labels).bit_length())
    share = kept.to(p.dtype)
    # A first column of zeros is where each class's running sum starts.
    scale, order = F.pad(one * share[order], (1, 0)), F.pad(order, (1, 0))
    group = max(1, _VALUES_AT_ONCE // len(labels))
    for own, out in zip(p.split(group), grad_p.split(group), strict=True):
        running = own.index_select(1, order).mul_(scale).long()
        running.view(-1).cumsum_(0)  # a GPU scans one long row faster than a few
        pull = running.index_select(1, stop).sub_(running.index_select(1, start))
        pull.mul_(2).sub_(running[:, -1:] - running[:, :1])
        out.addcmul_(pull.to(p.dtype).div_(one).sub_(own), share)

    pixels = kept.sum()
    votes = pixels * (pixels - 1) // 2
    return torch.stack([((stop - start - 1) * kept).sum() - votes, votes])
