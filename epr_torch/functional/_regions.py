"""The variation of information and covering, which compare regions."""

from typing import NamedTuple

from torch import Tensor

from epr_torch._inputs.tensors import Maps
from epr_torch._interface.docstrings import documented
from epr_torch._measures import catalogue
from epr_torch._options import (
    BackendName,
    IgnoreIndex,
    InputFormat,
    Reduction,
    options_in,
)
from epr_torch._torch import eager


class VOITerms(NamedTuple):
    """Each image's variation of information, and the two terms that add up to it."""

    voi: Tensor
    split: Tensor
    merge: Tensor


@documented()
@eager
def variation_of_information(
    preds: Maps,
    target: Maps,
    *,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    backend: BackendName = "auto",
    validate_args: bool = True,
    reduction: Reduction = "mean",
) -> Tensor:
    """The variation of information in bits. Lower is better, and 0 is a match.

    With S the prediction and G an annotation, it is H(S | G) + H(G | S), averaged over the annotators.
    Each one's ignored pixels are dropped from both sides.

    {shapes}

    {options}

    Returns:
        A float32 tensor on the input's device.

    Example:
        >>> import torch
        >>> variation_of_information(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        tensor(1.)
    """
    return catalogue.VOI(preds, target, options_in(locals()), reduction)


@documented()
@eager
def voi_terms(
    preds: Maps,
    target: Maps,
    *,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    backend: BackendName = "auto",
    validate_args: bool = True,
) -> VOITerms:
    """Each image's `variation_of_information`, with its terms `split` = H(S | G) and `merge` = H(G | S).

    {shapes}

    {options}

    Returns:
        A named tuple of float32 (B,) tensors: `voi`, `split` and `merge`.

    Example:
        >>> import torch
        >>> voi_terms(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        VOITerms(voi=tensor([1.]), split=tensor([0.]), merge=tensor([1.]))
    """
    return VOITerms(*catalogue.VOI_TERMS(preds, target, options_in(locals()), "none").unbind(1))


@documented()
@eager
def segmentation_covering(
    preds: Maps,
    target: Maps,
    *,
    ignore_index: IgnoreIndex = None,
    input_format: InputFormat = "index",
    spatial_dims: int = 2,
    threshold: float | None = None,
    backend: BackendName = "auto",
    validate_args: bool = True,
    reduction: Reduction = "mean",
) -> Tensor:
    """The covering of the annotations by the prediction, from 0 to 1.

    It is each annotated region's best IoU with a predicted region, averaged by area over all annotators.
    Each one's ignored pixels are dropped from both sides. A mean gives every image the same weight, whereas
    the BSDS500 benchmark pools the areas of the whole data set.

    {shapes}

    {options}

    Returns:
        A float32 tensor on the input's device.

    Example:
        >>> import torch
        >>> segmentation_covering(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        tensor(0.5000)
    """
    return catalogue.COVERING(preds, target, options_in(locals()), reduction)
