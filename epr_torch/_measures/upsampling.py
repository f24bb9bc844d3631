"""Labels from class scores that are smaller than their target, without holding all of them at full size."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from epr_torch._inputs.resizing import upsampled

# A group holds about this many values, in whole vectors of classes.
_VALUES, _VECTOR = 2**22, 16


def upsampled_labels(
    label: Callable[[Tensor], Tensor], image: Tensor, size: Sequence[int], scratch: Tensor
) -> Tensor:
    """(D, H, W) labels from one image's (C, d, h, w) class scores, for a `size` of two or three axes.

    `label` turns a batch of class scores into labels. The classes go through it in groups, and each pixel keeps
    the first group's winner that no later one beats.
    """

    def enlarged(group: Tensor) -> Tensor:
        if len(size) == 2:
            return upsampled(group[:, 0], size, scratch)[None, :, None]
        return upsampled(group, size, scratch)[None]

    def winners(group: Tensor) -> tuple[Tensor, Tensor]:
        logits = enlarged(group)
        found = label(logits).long()
        return found[0], logits[0].gather(0, found)[0]

    step = _VECTOR * max(1, _VALUES // (_VECTOR * math.prod(size)))
    first, *others = image.tensor_split(list(range(step, len(image) - 3, step)))  # A short rest joins the last.
    if not others:
        return label(enlarged(image))[0]
    (labels, best), start = winners(first), len(first)
    for group in others:
        found, logits = winners(group)
        # Later classes have higher numbers, so a maximum does what `where` would, and faster.
        torch.maximum(labels, found.add_(start).mul_(logits > best), out=labels)
        torch.maximum(best, logits, out=best)
        start += len(group)
    return labels.to(torch.uint8 if len(image) <= 2**8 else torch.int32)
