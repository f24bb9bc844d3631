"""Where in an image EPR was lost."""

from collections.abc import Sequence

from torch import Tensor

from epr_torch._inputs.batch import read_batch
from epr_torch._inputs.tensors import Maps
from epr_torch._measures.disagreement import disagreement
from epr_torch._options import DEFAULT_ALPHA, BackendName, IgnoreIndex, InputFormat, Regions, parse_options
from epr_torch._torch import eager


@eager
def disagreement_map(
    preds: Maps,
    target: Maps,
    *,
    alpha: float = DEFAULT_ALPHA,
    beta: float | None = None,
    regions: Regions = "label",
    granularity: Sequence[float] | None = None,
    window: int | Sequence[int] | None = None,
    balanced: bool = False,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    upsample: bool = False,
    backend: BackendName = "auto",
    validate_args: bool = True,
) -> Tensor | list[Tensor]:
    """Each pixel's share of the score that was lost: on wrongly merged pairs, then on wrongly split ones.

    A pair on which the prediction opposes the summed vote gives half of its |w| / V to each of its two
    pixels, which makes -RPM in all. With `balanced`, each wrong vote gives a quarter of what it costs to each
    pixel, so that balanced EPR is 1 - 2 * the sum. The shares are zero for an image without a vote.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        balanced: Weigh same-region and different-region pairs equally, so that predicting one region scores 0.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.

    Returns:
        A float32 (B, 2, H, W) tensor on the input's device, or a list of (2, H, W) for a list of `preds`.

    Example:
        >>> import torch
        >>> target = torch.tensor([[0, 0, 0, 1]] * 4)
        >>> disagreement_map(torch.zeros_like(target), target).sum((2, 3))  # all merged, nothing split
        tensor([[0.3500, 0.0000]])
    """
    options = parse_options(
        alpha=alpha,
        beta=beta,
        regions=regions,
        granularity=granularity,
        window=window,
        balanced=balanced,
        ignore_index=ignore_index,
        input_format=input_format,
        spatial_dims=spatial_dims,
        threshold=threshold,
        upsample=upsample,
        backend=backend,
        validate_args=validate_args,
    )
    return disagreement(read_batch(preds, target, options), options)
