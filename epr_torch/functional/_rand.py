"""The Rand index and its relatives, which count all pairs."""

from collections.abc import Sequence

import torch
from torch import Tensor

from epr_torch._inputs.batch import read_labelings
from epr_torch._inputs.tensors import Array, Maps
from epr_torch._measures import catalogue, rand
from epr_torch._options import BackendName, IgnoreIndex, InputFormat, Reduction, parse_options
from epr_torch._torch import eager


@eager
def rand_index(a: Array | Sequence[int], b: Array | Sequence[int]) -> Tensor:
    """The share of all pairs of points on which two labelings agree: together in both, or apart in both.

    Args:
        a: integer labels of any shape.
        b: other labels for the same points.

    Returns:
        A float32 scalar from 0 to 1 on the input's device; NaN for fewer than two points.

    Example:
        >>> rand_index([1, 1, 1, 2, 2, 2], [1, 1, 2, 2, 2, 3])
        tensor(0.6000)
    """
    batch = read_labelings(a, b)
    return torch.tensor(rand.to_pr(catalogue.extended_rand(batch)), dtype=torch.float32, device=batch.device)


@eager
def extended_rand_index(a: Array | Sequence[int], b: Array | Sequence[int]) -> Tensor:
    """2 * `rand_index` - 1, from -1 to 1: a disagreement counts against the score.

    Example:
        >>> extended_rand_index([1, 1, 1, 2, 2, 2], [1, 1, 2, 2, 2, 3])
        tensor(0.2000)
    """
    batch = read_labelings(a, b)
    return torch.tensor(catalogue.extended_rand(batch), dtype=torch.float32, device=batch.device)


@eager
def adjusted_rand(
    preds: Maps,
    target: Maps,
    *,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    upsample: bool = False,
    backend: BackendName = "auto",
    validate_args: bool = True,
    reduction: Reduction = "mean",
) -> Tensor:
    """The Rand index adjusted for chance: 1 for a match, and 0 in expectation for shuffled labels.

    Of V votes on all pairs of pixels, let t say "together", j be on pairs that the prediction puts together,
    and n be both. Then

        adjusted Rand = (n - t j / V) / ((t + j) / 2 - t j / V)

    With one annotator it is scikit-learn's `adjusted_rand_score`, and with ignore_index=0 it is FG-ARI.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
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
        >>> adjusted_rand(torch.tensor([[0, 0, 1, 2]]), torch.tensor([[0, 0, 1, 1]]))
        tensor(0.5714)
    """
    options = parse_options(
        ignore_index=ignore_index,
        input_format=input_format,
        spatial_dims=spatial_dims,
        threshold=threshold,
        upsample=upsample,
        backend=backend,
        validate_args=validate_args,
    )
    return catalogue.ADJUSTED_RAND(preds, target, options, reduction)


@eager
def adapted_rand_error(
    preds: Maps,
    target: Maps,
    *,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    upsample: bool = False,
    backend: BackendName = "auto",
    validate_args: bool = True,
    reduction: Reduction = "mean",
) -> Tensor:
    """1 - the F-score of the pairs of pixels that are put together. Lower is better, and 0 is a match.

    Of the votes on all pairs, let t say "together", j be on pairs that the prediction puts together, and
    n be both. Then

        adapted Rand error = 1 - 2 n / (t + j)

    With one annotator and ignore_index=0 it is scikit-image's, which ignores label 0 unasked.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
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
        >>> adapted_rand_error(torch.tensor([[0, 0, 1, 2]]), torch.tensor([[0, 0, 1, 1]]))
        tensor(0.3333)
    """
    options = parse_options(
        ignore_index=ignore_index,
        input_format=input_format,
        spatial_dims=spatial_dims,
        threshold=threshold,
        upsample=upsample,
        backend=backend,
        validate_args=validate_args,
    )
    return catalogue.ADAPTED_RAND_ERROR(preds, target, options, reduction)
