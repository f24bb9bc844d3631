"""Label maps of any integer dtype, in the form that kernels compare."""

from collections.abc import Iterable
from itertools import islice
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
# One tensor with the images along its first axis, or a list of images of any sizes.
Images = Tensor | list[Tensor]

_SIGNED = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def tensors_of(images: Images) -> list[Tensor]:
    """The one tensor of a batch, or those of a list."""
    return images if isinstance(images, list) else [images]


def image_shapes(images: Images) -> list[torch.Size]:
    """The one shape of a batch's images, or those of a list."""
    return [image.shape for image in images] if isinstance(images, list) else [images.shape[1:]]


def as_signed(labels: Tensor, ignore: tuple[int, ...] = ()) -> tuple[Tensor, tuple[int, ...]]:
    """View integer labels as signed, and give the ignored labels as that view holds them.

    Labels are only compared, so the view loses nothing, and PyTorch has few operations on its unsigned
    types. An ignored label that the dtype cannot hold is dropped: compared, it would wrap around.
    """
    info = torch.iinfo(labels.dtype)
    half = 1 << (info.bits - 1)
    held = tuple((label + half) % (2 * half) - half for label in ignore if info.min <= label <= info.max)
    return labels.view(_SIGNED[labels.element_size()]), held


def is_kept(labels: Tensor, ignore: tuple[int, ...]) -> Tensor:
    """True where a label is not ignored."""
    labels, ignore = as_signed(labels, ignore)
    kept = torch.ones_like(labels, dtype=torch.bool)
    for label in ignore:
        kept &= labels != label
    return kept


def by_image(items: Iterable[T], target: Images) -> list[list[T]]:
    """One item for each annotator of each image, as a list for each image."""
    remaining = iter(items)
    return [list(islice(remaining, len(annotations))) for annotations in target]
