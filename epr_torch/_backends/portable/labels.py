"""From (B, C, D, H, W) class scores to labels. Each function also gives values that keep any NaN."""

import torch
from torch import Tensor


def highest(preds: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel's highest class score, and the first class that has it."""
    classes = preds.shape[1]
    if preds.device.type != "cpu" or classes > 255 or preds.stride(1) == 1:
        best, labels = preds.max(1)
        return best, labels
    # On a CPU, `max` with indices is not vectorised across pixels. `amax` is.
    best = preds.amax(1)
    countdown = torch.arange(classes, 0, -1, dtype=torch.uint8, device="cpu")[:, None, None, None]
    labels = torch.empty_like(best, dtype=torch.uint8)
    for image, top, out in zip(preds, best, labels, strict=True):
        torch.amax((image == top).view(torch.uint8).mul_(countdown), 0, out=out)
    return best, classes - labels


def above(preds: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
    """Each pixel's only value, and 1 where that is above the threshold."""
    return preds[:, 0], (preds[:, 0] > threshold).view(torch.uint8)
