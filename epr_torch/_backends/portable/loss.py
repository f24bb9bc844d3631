"""The loss's formula. With w the summed vote on a pair and p the class probabilities,

    overlap = sum of w <p_i, p_j>        loss = 1 - (2 overlap - sum of w) / votes

With grad_p[i] the sum of w p_j over the pairs that i is in, the gradient of the overlap is `grad_p` for
probabilities, and `p * (grad_p - <p, grad_p>)` for logits. The Numba back end shares this module.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from epr_torch._backends.contract import Request, SoftLoss


class SoftSums(NamedTuple):
    """Sums over each image's pairs. A vote for "apart" counts `apart_total(...) / apart` times in all of them."""

    overlap: Tensor
    """(B,) in float32 or wider. NaN if any pixel's probabilities are."""
    weight: Tensor
    """(B,) int64 sum of w."""
    votes: Tensor
    """(B,) int64 number of votes."""
    gradient: Tensor | None
    """Contiguous (B, C, D, H, W) gradient of `overlap` for the input, in float32 (float64 for float64)."""


def apart_total(together: Any, apart: Any, balanced: bool) -> Any:
    """What an image's votes for "apart" count in all, from the numbers of both kinds: integers or tensors.

    Balancing makes that as much as the votes for "together". Where either kind is missing, it changes nothing.
    """
    return apart + (together - apart) * (together > 0) * (apart > 0) if balanced else apart


def with_two_classes(request: Request) -> Request:
    """The request, or for one channel that for the probabilities (1 - p, p)."""
    preds = request.class_scores
    if preds.shape[1] > 1:
        return request
    preds = preds.to(request.wide).contiguous()
    no, yes = ((-preds).sigmoid(), preds.sigmoid()) if request.options.from_logits else (1 - preds, preds)
    return replace(request, preds=torch.cat([no, yes], dim=1), options=replace(request.options, from_logits=False))


def from_sums(sums: SoftSums, request: Request, classes: Request) -> SoftLoss:
    """The loss, from the sums of `classes = with_two_classes(request)`."""
    overlap, weight, votes, gradient = sums
    silent, dtype, from_logits = votes == 0, request.wide, request.options.from_logits
    loss = ((votes + weight - 2 * overlap) / votes).masked_fill(silent, 0).to(dtype)
    slope = (-2 / votes.to(dtype)).masked_fill(silent, 0)
    if gradient is not None and classes is not request:
        no, yes = classes.class_scores.unsqueeze(2).unbind(1)
        gradient = gradient[:, 1:] - gradient[:, :1]
        gradient = gradient.mul_(no * yes) if from_logits else gradient
    # Logits can leave [0, 2] by rounding alone. Clamping lets NaN through.
    return SoftLoss(
        loss.clamp(0, 2) if from_logits else loss, slope, (~silent).sum(dtype=dtype).clamp(min=1), gradient
    )
