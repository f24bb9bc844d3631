"""Labels from class scores that are smaller than their target, without holding all of them at full size."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from epr_torch._backends import portable
from epr_torch._backends.choice import run
from epr_torch._backends.contract import ClassScores
from epr_torch._inputs.resizing import upsampled
from epr_torch._options import Options

# A group holds about this many values, in whole vectors of classes.
_VALUES, _VECTOR = 2**22, 16


def upsampled_labels(
    image: Tensor, size: Sequence[int], scratch: Tensor, options: Options
) -> tuple[Tensor, Tensor | None]:
    """`predict_labels` of one image's (C, d, h, w) class scores, at a `size` of two or three axes.

    The classes are taken in groups, and each pixel keeps the first group's winner that no later one beats.
    """
    step = _VECTOR * max(1, _VALUES // (_VECTOR * math.prod(size)))
    first, *others = image.tensor_split(list(range(step, len(image) - 3, step)))  # A short rest joins the last.
    logits = _enlarged(first, size, scratch)
    labels, nan = run(portable.predict_labels, ClassScores(logits, options))
    if not others:
        return labels, nan
    labels, start = labels.long(), len(first)
    best = logits[0].gather(0, labels)
    for group in others:
        logits = _enlarged(group, size, scratch)
        found, new_nan = run(portable.predict_labels, ClassScores(logits, options))
        found, nan = found.long(), None if nan is None or new_nan is None else nan.logical_or(new_nan)
        highest = logits[0].gather(0, found)
        # Later classes have higher numbers, so a maximum does what `where` would, and faster.
        torch.maximum(labels, found.add_(start).mul_(highest > best), out=labels)
        torch.maximum(best, highest, out=best)
        start += len(group)
    return labels.to(torch.uint8 if len(image) <= 2**8 else torch.int32), nan


def _enlarged(group: Tensor, size: Sequence[int], scratch: Tensor) -> Tensor:
    if len(size) == 2:
        return upsampled(group[:, 0], size, scratch)[None, :, None]
    return upsampled(group, size, scratch)[None]
