"""From (B, C, D, H, W) scores to labels. Each function also gives values that are NaN where any score is."""

import torch
from torch import Tensor


def highest(scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel's highest score, and the first class that has it."""
    classes = scores.shape[1]
    if scores.device.type != "cpu" or classes > 255 or scores.stride(1) == 1:
        best, labels = scores.max(1)
        return best, labels
    # On a CPU, `max` with indices is not vectorised across pixels. `amax` is.
    best = scores.amax(1)
    countdown = torch.arange(classes, 0, -1, dtype=torch.uint8, device="cpu")[:, None, None, None]
    labels = torch.empty_like(best, dtype=torch.uint8)
    for image, top, out in zip(scores, best, labels, strict=True):
        torch.amax((image == top).view(torch.uint8).mul_(countdown), 0, out=out)
    return best, classes - labels


def above(scores: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """Each pixel's only score, and 1 where that is above the threshold."""
    return scores[:, 0], (scores[:, 0] > threshold).view(torch.uint8)
