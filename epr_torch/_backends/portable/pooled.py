"""The loss's sums and gradient over all pairs.

For one annotator's labelled pixels, with m_r the sum of p over region r and m the sum over all of them,

    field[i] = sum of w_ij p_j over j != i = 2 m_r - m - p_i        overlap = sum of <p_i, field[i]> / 2
"""

import torch
from torch import Tensor

from epr_torch._backends.contract import SoftSums
from epr_torch._inputs.labels import Images, as_signed, is_kept


def pooled_sums(
    preds: Tensor, target: Images, ignore: tuple[int, ...], from_logits: bool, with_gradient: bool
) -> SoftSums:
    """`Backend.pooled_sums`."""
    dtype = torch.promote_types(preds.dtype, torch.float32)
    gradient = preds.new_empty(preds.shape, dtype=dtype) if with_gradient else None
    rows = []
    for i, planes in enumerate(target):
        p = preds[i].flatten(1).to(dtype)
        p = p.softmax(0) if from_logits else p
        field = torch.zeros_like(p)
        together = votes = p.new_zeros((), dtype=torch.int64)
        for plane in planes.flatten(1):
            kept = is_kept(plane, ignore)
            names, region = as_signed(plane)[0].unique(return_inverse=True)
            pooled = p.new_zeros(len(p), len(names)).index_add_(1, region, p * kept)
            field += (2 * pooled[:, region] - pooled.sum(1, keepdim=True) - p) * kept
            sizes = torch.zeros_like(names, dtype=torch.int64).index_add_(0, region, kept.long())
            together = together + (sizes * (sizes - 1)).sum() // 2
            votes = votes + sizes.sum() * (sizes.sum() - 1) // 2
        dot = (p * field).sum(0)
        rows.append((dot.sum() / 2, 2 * together - votes, votes))
        if gradient is not None:
            gradient[i] = (p * (field - dot) if from_logits else field).view(preds.shape[1:])
    overlap, weight, votes = map(torch.stack, zip(*rows, strict=True))
    return SoftSums(overlap, weight, votes, gradient)
