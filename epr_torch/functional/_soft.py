"""The soft-EPR loss as a function."""

from collections.abc import Sequence

from torch import Tensor

from epr_torch._measures.soft import reduced_loss
from epr_torch._options import (
    DEFAULT_ALPHA,
    BackendName,
    IgnoreIndex,
    InputFormat,
    LossReduction,
    Pairs,
    Regions,
    parse_options,
)


def soft_epr_loss(
    preds: Tensor,
    target: Tensor | Sequence[Tensor],
    *,
    alpha: float = DEFAULT_ALPHA,
    beta: float | None = None,
    regions: Regions = "label",
    granularity: Sequence[float] | None = None,
    pairs: Pairs = "awps",
    ignore_index: IgnoreIndex = -100,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    from_logits: bool = True,
    backend: BackendName = "auto",
    validate_args: bool = True,
    reduction: LossReduction = "mean",
) -> Tensor:
    """1 - soft EPR, from 0 to 2 for each image.

    With p the class probabilities, w the annotators' summed vote on the pixels i and j, and V all votes,

        loss = 1 - sum((2 <p_i, p_j> - 1) * w) / V

    That is 1 - EPR, averaged over all the label maps that p could be sampled into. It is blind to class
    names. To train on masks without names, use it alone with a wide window, with pairs="all", or best with both.
    Where a few images have names, add it to their cross-entropy. An image without a vote counts 0, and not
    towards the mean.

    Shapes:
        - `preds`: floating (B, C, H, W) class scores, for any C. One channel stands for the classes (1 - p, p).
        - `target`: labels of shape (B, H, W), (B, K, H, W) for K annotators, or a list in which K may differ.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        pairs: "awps" samples the pairs in the window, and "all" takes every pair.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators" or "one-hot" classes. The default, "index", also
            reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        from_logits: False if `preds` holds probabilities.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        reduction: "mean" or "sum" over the images, or "none" for shape (B,).

    Returns:
        A float32 tensor, or float64 for float64 input. It has a first derivative only.

    Example:
        >>> import torch
        >>> target = torch.tensor([[[0, 0, 1, 1]] * 4])
        >>> soft_epr_loss(torch.zeros(1, 2, 4, 4), target)  # undecided everywhere
        tensor(1.)
    """
    options = parse_options(
        alpha=alpha,
        beta=beta,
        regions=regions,
        granularity=granularity,
        pairs=pairs,
        ignore_index=ignore_index,
        input_format=input_format,
        spatial_dims=spatial_dims,
        from_logits=from_logits,
        backend=backend,
        validate_args=validate_args,
    )
    return reduced_loss(preds, target, options, reduction)
