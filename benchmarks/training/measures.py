"""How the U-Net's label maps are scored."""

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from examples.train_camvid import CLASSES, VOID, boundary_f

BAND = 2  # of Boundary IoU, in pixels


def border_scores(preds: Tensor, labels: Tensor) -> dict[str, float]:
    return {
        "mIoU": mean_iou(preds, labels),
        "boundary F": boundary_f(preds, labels),
        "Boundary IoU": boundary_iou(preds, labels),
    }


def mean_iou(preds: Tensor, labels: Tensor) -> float:
    return _mean_iou(preds.masked_fill(labels == VOID, VOID), labels)


def boundary_iou(preds: Tensor, labels: Tensor) -> float:
    """Boundary IoU (Cheng et al., 2021): mIoU of the pixels within `BAND` of their mask's outline."""

    def bands(maps: Tensor) -> Tensor:
        window = {"size": (1, 2 * BAND + 1, 2 * BAND + 1), "mode": "constant", "cval": VOID}
        small = maps.numpy().astype(np.int8)
        inner = ndimage.maximum_filter(small, **window) == ndimage.minimum_filter(small, **window)
        return maps.masked_fill(torch.from_numpy(inner), VOID)

    return _mean_iou(bands(preds.masked_fill(labels == VOID, VOID)), bands(labels))


def _mean_iou(first: Tensor, second: Tensor) -> float:
    """The mean over the classes that occur, of all images together. VOID belongs to no class."""
    both, *each = (x[x != VOID].bincount(minlength=CLASSES) for x in (first[first == second], first, second))
    return (both / (sum(each) - both)).nanmean().item()
