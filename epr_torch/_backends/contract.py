"""What a back end is given, and what it answers. Each job is described in `portable`.

A back end never changes its input, and answers on the input's device. It is given at least one image, each with
at least one pixel and one annotator. Tensors have any strides, and labels any integer dtype: read them through
`as_signed`. Counts are integers, so all back ends agree on them.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from epr_torch._backends.ratios import Formula
from epr_torch._inputs.labels import Images
from epr_torch._options import Options


class KernelError(RuntimeError):
    """A compiled kernel failed, or gave a wrong result. The work can be done again on the portable back end."""


class BuildError(KernelError):
    """It failed to build or to start, which may be for want of a tool."""


@dataclass
class Request:
    """A batch whose pairs are to be counted."""

    preds: Images
    """Each image's (D, H, W) labels, or for the loss the floating (B, C, D, H, W) class scores."""
    target: Images
    """Each image's (K, D, H, W) annotations."""
    options: Options
    with_gradient: bool = False

    @property
    def device(self) -> torch.device:
        return (self.target if isinstance(self.target, Tensor) else self.target[0]).device

    @property
    def class_scores(self) -> Tensor:
        """The loss's `preds`, which are never a list."""
        return cast(Tensor, self.preds)

    @property
    def wide(self) -> torch.dtype:
        """The dtype that the loss works in."""
        return torch.promote_types(self.class_scores.dtype, torch.float32)


@dataclass
class ClassScores:
    """Floating (B, C, D, H, W) class scores that are to become labels."""

    preds: Tensor
    options: Options

    @property
    def device(self) -> torch.device:
        return self.preds.device


@dataclass
class Counts:
    """(B, n) counts that are to become scores."""

    counts: Tensor
    formula: Formula
    options: Options

    @property
    def device(self) -> torch.device:
        return self.counts.device


@dataclass
class Backward:
    """What the loss kept for its backward pass, and the (B,) `upstream` gradient, whose stride may be 0."""

    gradient: Tensor
    slope: Tensor
    upstream: Tensor
    dtype: torch.dtype
    options: Options

    @property
    def device(self) -> torch.device:
        return self.gradient.device


AnyRequest = Request | ClassScores | Counts | Backward

# No kernel needs these: they have had their effect before a request is made, or have it afterwards.
SETTLED = frozenset({"input_format", "spatial_dims", "upsample", "return_terms", "average", "backend"})


class ClassTables(NamedTuple):
    """The votes of each class."""

    tables: Tensor
    """(B, C, 4) int64 n00, n01, n10, n11."""
    stray: Tensor
    """One value, which is not 0 if the target has a label that is neither a class nor ignored."""


class SoftLoss(NamedTuple):
    """The loss's forward pass, in float32 (float64 for float64 input). None of the first three is a view."""

    loss: Tensor
    """(B,) each image's loss. It is 0 without a vote, even if its class scores hold NaN."""
    slope: Tensor
    """(B,) what each image's `gradient` is to be multiplied by. It is 0 without a vote."""
    images: Tensor
    """The number of images with a vote, or 1 if none has."""
    gradient: Tensor | None
    """Contiguous (B, C, D, H, W), if it was asked for."""
