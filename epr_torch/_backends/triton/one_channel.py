"""One channel as the two classes (p, 1 - p). A block of (2, pixels) values has that channel in both rows."""

import triton
import triton.language as tl


@triton.jit
def both_classes(values: tl.tensor, FROM_LOGITS: tl.constexpr) -> tl.tensor:
    """The two probabilities. From a logit, the smaller one keeps its digits."""
    first = tl.arange(0, 2)[:, None] == 0
    if FROM_LOGITS:
        small = tl.exp(-tl.abs(values))
        p = tl.where((values > 0) == first, 1.0, small) / (1 + small)
    else:
        p = tl.where(first, values, 1 - values)
    return p


@triton.jit
def channel_gradient(p: tl.tensor, grad_p: tl.tensor, FROM_LOGITS: tl.constexpr) -> tl.tensor:
    """The (1, pixels) gradient for the channel itself."""
    first = tl.arange(0, 2)[:, None] == 0
    gradient = tl.sum(tl.where(first, grad_p, -grad_p), 0)
    if FROM_LOGITS:
        gradient *= tl.sum(tl.where(first, p, 0.0), 0) * tl.sum(tl.where(first, 0.0, p), 0)
    return gradient[None, :]
