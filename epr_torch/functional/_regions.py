"""The variation of information and covering, which compare regions."""

from typing import NamedTuple

from torch import Tensor

from epr_torch._inputs.tensors import Maps
from epr_torch._measures import catalogue
from epr_torch._options import BackendName, IgnoreIndex, InputFormat, Reduction, parse_options
from epr_torch._torch import eager


class VOITerms(NamedTuple):
    """Each image's variation of information, and the two terms that add up to it."""

    voi: Tensor
    split: Tensor
    merge: Tensor


@eager
def variation_of_information(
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
    """The variation of information in bits. Lower is better, and 0 is a match.

    With S the prediction and G an annotation, it is H(S | G) + H(G | S), averaged over the annotators.
    Each one's ignored pixels are dropped from both sides.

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
        >>> variation_of_information(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        tensor(1.)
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
    return catalogue.VOI(preds, target, options, reduction)


@eager
def voi_terms(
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
) -> VOITerms:
    """Each image's `variation_of_information`, with its terms `split` = H(S | G) and `merge` = H(G | S).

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

    Returns:
        A named tuple of float32 (B,) tensors: `voi`, `split` and `merge`.

    Example:
        >>> import torch
        >>> voi_terms(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        VOITerms(voi=tensor([1.]), split=tensor([0.]), merge=tensor([1.]))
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
    return VOITerms(*catalogue.VOI_TERMS(preds, target, options, "none").unbind(1))


@eager
def segmentation_covering(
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
    """The covering of the annotations by the prediction, from 0 to 1.

    It is each annotated region's best IoU with a predicted region, averaged by area over all annotators.
    Each one's ignored pixels are dropped from both sides. A mean gives every image the same weight, whereas
    the BSDS500 benchmark pools the areas of the whole data set.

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
        >>> segmentation_covering(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        tensor(0.5000)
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
    return catalogue.COVERING(preds, target, options, reduction)
