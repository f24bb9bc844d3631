"""A score for each class."""

from collections.abc import Sequence

from torch import Tensor

from epr_torch._inputs.batch import read_batch
from epr_torch._inputs.tensors import Maps
from epr_torch._measures import classes
from epr_torch._options import (
    DEFAULT_ALPHA,
    Average,
    BackendName,
    IgnoreIndex,
    InputFormat,
    Pairs,
    Regions,
    parse_options,
)
from epr_torch._torch import eager


@eager
def classwise_epr(
    preds: Maps,
    target: Maps,
    num_classes: int,
    *,
    average: Average = "macro",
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
    """Balanced EPR for each class, from -1 to 1, or its mean over the classes.

    Each vote on a pair of pixels counts for the annotated class at either end. Over all images, `merge` is the
    share of a class's votes for "apart" that the prediction joins, and `split` the share of its votes for
    "together" that the prediction cuts:

        score = 1 - merge - split

    A class without votes has the score NaN. A class that is found under another name scores 1, so log IoU too.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        num_classes: The labels of `target` run from 0 to num_classes - 1. Those of `preds` are only names.
        average: "macro" for the mean over the classes that have a score, or "none" or None for each class's.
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
        A float32 tensor on the input's device.

    Example:
        >>> import torch
        >>> target = torch.tensor([[0, 0, 1, 1]] * 4)
        >>> classwise_epr(torch.zeros_like(target), target, 3, average="none", window=3)  # all merged
        tensor([0., 0., nan])
    """
    options = parse_options(
        num_classes=num_classes,
        average=average,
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
    return classes.averaged(
        classes.class_confusion(read_batch(preds, target, options), options).sum(0), options
    ).epr


@eager
def class_confusion(
    preds: Maps,
    target: Maps,
    num_classes: int,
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
    """For each image and class, the votes on pairs by what the annotator (row) and the prediction (column) say.

    Index 0 is "apart" and 1 is "together", so [0, 1] counts wrong merges and [1, 0] wrong splits. A vote counts
    for the annotated class at either end of its pair, so an image's tables add up to twice `pair_confusion`.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        num_classes: The labels of `target` run from 0 to num_classes - 1. Those of `preds` are only names.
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
        An int64 (B, num_classes, 2, 2) tensor on the input's device.

    Example:
        >>> import torch
        >>> class_confusion(torch.tensor([[0, 0, 0]]), torch.tensor([[0, 0, 1]]), 2, pairs="all").tolist()
        [[[[0, 2], [0, 2]], [[0, 2], [0, 0]]]]
    """
    options = parse_options(
        num_classes=num_classes,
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
    return classes.class_confusion(read_batch(preds, target, options), options)
