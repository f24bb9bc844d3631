"""EPR, PR, the three terms and the pair confusion table. Stored pickles name `EPRTerms` in this module."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from epr_torch._inputs.batch import read_batch
from epr_torch._inputs.tensors import Maps
from epr_torch._measures import catalogue, fixed_point
from epr_torch._measures.counting import count_rows
from epr_torch._options import (
    DEFAULT_ALPHA,
    BackendName,
    IgnoreIndex,
    InputFormat,
    Pairs,
    Reduction,
    Regions,
    parse_options,
)
from epr_torch._torch import eager


class EPRTerms(NamedTuple):
    """Each image's EPR, the three terms that add up to it, and its number of pairs with a vote."""

    epr: Tensor
    rpp: Tensor
    rmm: Tensor
    rpm: Tensor
    num_pairs: Tensor


@eager
def extended_probabilistic_rand(
    preds: Maps,
    target: Maps,
    *,
    alpha: float = DEFAULT_ALPHA,
    beta: float | None = None,
    regions: Regions = "label",
    granularity: Sequence[float] | None = None,
    window: int | Sequence[int] | None = None,
    pairs: Pairs = "awps",
    balanced: bool = False,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    upsample: bool = False,
    backend: BackendName = "auto",
    validate_args: bool = True,
    reduction: Reduction = "mean",
) -> Tensor:
    """The Extended Probabilistic Rand index, from -1 to 1.

    For a pair of pixels, f is +1 if the prediction gives both one label and -1 if not. Each annotator
    votes in the same way, and w is the sum of their votes. With V votes in all,

        EPR = sum(f * w) / V

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        pairs: "awps" samples the pairs in the window, and "all" takes every pair.
        balanced: Weigh same-region and different-region pairs equally, so that predicting one region scores 0.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        reduction: "mean" over the images that have a score, or "none" for shape (B,).

    Returns:
        A float32 tensor on the input's device.

    Example:
        >>> import torch
        >>> target = torch.tensor([[0, 0, 1, 1]] * 4)
        >>> extended_probabilistic_rand(7 - target, target)  # only the regions count, not their labels
        tensor(1.)
        >>> extended_probabilistic_rand(target.T, target)
        tensor(0.2000)
    """
    options = parse_options(
        alpha=alpha,
        beta=beta,
        regions=regions,
        granularity=granularity,
        window=window,
        pairs=pairs,
        balanced=balanced,
        ignore_index=ignore_index,
        input_format=input_format,
        spatial_dims=spatial_dims,
        threshold=threshold,
        upsample=upsample,
        backend=backend,
        validate_args=validate_args,
    )
    return catalogue.EPR(preds, target, options, reduction)


@eager
def probabilistic_rand(
    preds: Maps,
    target: Maps,
    *,
    alpha: float = DEFAULT_ALPHA,
    beta: float | None = None,
    regions: Regions = "label",
    granularity: Sequence[float] | None = None,
    window: int | Sequence[int] | None = None,
    pairs: Pairs = "awps",
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    upsample: bool = False,
    backend: BackendName = "auto",
    validate_args: bool = True,
    reduction: Reduction = "mean",
) -> Tensor:
    """The Probabilistic Rand index, from 0 to 1.

    It is the share of the annotators' votes on pairs of pixels, together or apart, that the prediction
    agrees with: PR = (EPR + 1) / 2. With pairs="all" it is the PRI of the BSDS500 benchmark.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        pairs: "awps" samples the pairs in the window, and "all" takes every pair.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        reduction: "mean" over the images that have a score, or "none" for shape (B,).

    Returns:
        A float32 tensor on the input's device.

    Example:
        >>> import torch
        >>> target = torch.tensor([[1, 1, 1, 2, 2, 2]])
        >>> probabilistic_rand(torch.tensor([[1, 1, 2, 2, 2, 3]]), target, pairs="all")
        tensor(0.6000)
    """
    options = parse_options(
        alpha=alpha,
        beta=beta,
        regions=regions,
        granularity=granularity,
        window=window,
        pairs=pairs,
        ignore_index=ignore_index,
        input_format=input_format,
        spatial_dims=spatial_dims,
        threshold=threshold,
        upsample=upsample,
        backend=backend,
        validate_args=validate_args,
    )
    return catalogue.PR(preds, target, options, reduction)


@eager
def epr_terms(
    preds: Maps,
    target: Maps,
    *,
    alpha: float = DEFAULT_ALPHA,
    beta: float | None = None,
    regions: Regions = "label",
    granularity: Sequence[float] | None = None,
    window: int | Sequence[int] | None = None,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    upsample: bool = False,
    backend: BackendName = "auto",
    validate_args: bool = True,
) -> EPRTerms:
    """Each image's EPR on the sampled pairs, split by the signs of f and w: EPR = RPP + RMM + RPM.

    RPP is earned on pairs rightly put together and RMM on pairs rightly kept apart. RPM, which is at
    most 0, is lost on the others.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.

    Returns:
        A named tuple of (B,) tensors: float32 `epr`, `rpp`, `rmm` and `rpm`, and int64 `num_pairs`.

    Example:
        >>> import torch
        >>> target = torch.tensor([[0, 0, 1, 1]] * 4)
        >>> terms = epr_terms(target.T, target)
        >>> terms.rpm, terms.num_pairs
        (tensor([-0.4000]), tensor([20]))
    """
    options = parse_options(
        alpha=alpha,
        beta=beta,
        regions=regions,
        granularity=granularity,
        window=window,
        ignore_index=ignore_index,
        input_format=input_format,
        spatial_dims=spatial_dims,
        threshold=threshold,
        upsample=upsample,
        backend=backend,
        validate_args=validate_args,
    )
    rows = count_rows(catalogue.pairs_and_terms, 6, read_batch(preds, target, options), options)
    epr, rpp, rmm, rpm = fixed_point.reduce(rows[:, 1:], "none").unbind(1)
    return EPRTerms(epr, rpp, rmm, rpm, rows[:, 0])


@eager
def pair_confusion(
    preds: Maps,
    target: Maps,
    *,
    alpha: float = DEFAULT_ALPHA,
    beta: float | None = None,
    regions: Regions = "label",
    granularity: Sequence[float] | None = None,
    window: int | Sequence[int] | None = None,
    pairs: Pairs = "awps",
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    upsample: bool = False,
    backend: BackendName = "auto",
    validate_args: bool = True,
) -> Tensor:
    """Each image's votes on pairs of pixels, by what the annotator (row) and the prediction (column) say.

    Index 0 is "apart" and 1 is "together", so [0, 1] counts wrong merges and [1, 0] wrong splits. That is
    scikit-learn's layout, but a pair counts once, not twice. Several annotators' votes are added.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        pairs: "awps" samples the pairs in the window, and "all" takes every pair.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.

    Returns:
        An int64 (B, 2, 2) tensor on the input's device.

    Example:
        >>> import torch
        >>> target = torch.tensor([[1, 1, 1, 2, 2, 2]])
        >>> pair_confusion(torch.tensor([[1, 1, 2, 2, 2, 3]]), target, pairs="all").tolist()
        [[[7, 2], [4, 2]]]
    """
    options = parse_options(
        alpha=alpha,
        beta=beta,
        regions=regions,
        granularity=granularity,
        window=window,
        pairs=pairs,
        ignore_index=ignore_index,
        input_format=input_format,
        spatial_dims=spatial_dims,
        threshold=threshold,
        upsample=upsample,
        backend=backend,
        validate_args=validate_args,
    )
    return count_rows(catalogue.pair_confusion, 4, read_batch(preds, target, options), options).view(-1, 2, 2)
