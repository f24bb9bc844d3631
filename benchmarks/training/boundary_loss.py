"""The boundary loss of Bokhovkin and Burnaev (2019), written for speed in plain PyTorch.

A class's mask m has the border maxpool(1 - m) - (1 - m). Precision is the share of the predicted border that lies
on the true one, once a second pooling has widened that. Recall is the reverse, and the loss is 1 - the mean F
score of the classes. Both poolings are 3 x 3, and the sums run over the batch.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

EPSILON = 1e-7


def boundary_loss(logits: Tensor, target: Tensor, ignore_index: int = -100) -> Tensor:
    """The loss of (B, C, H, W) logits. An ignored pixel hides whether its neighbours are on a border."""
    images, classes, height, width = logits.shape
    # Everything below is (H, W, B, C), or (H, W, B): a CPU pools many channels at once if they come last.
    labels = target.permute(1, 2, 0).contiguous()
    known = ~_widened(labels == ignore_index)
    on_border = known & (_widened(labels) != -_widened(-labels))

    outside = logits.softmax(1, dtype=torch.float32).permute(2, 3, 0, 1)
    outside = outside.clone(memory_format=torch.contiguous_format).neg_()  # 1 - m, but for the 1, which cancels
    pooled = F.max_pool2d(outside.view(1, height, width, -1).permute(0, 3, 1, 2), 3, stride=1, padding=1)
    predicted = (pooled.permute(0, 2, 3, 1).view_as(outside) - outside).mul_(known[..., None])

    # The true border is thin, and has one class at a pixel. So the second poolings need only look around it.
    row, column, image = on_border.nonzero()[..., None].unbind(1)
    label = labels[row, column, image]
    steps = torch.arange(-1, 2, device=logits.device)
    rows = (row + steps.repeat_interleave(3)).clamp(0, height - 1)
    columns = (column + steps.repeat(3)).clamp(0, width - 1)
    around = ((rows * width + columns) * images + image) * classes + label
    near = predicted.flatten().index_select(0, around.flatten()).view_as(around)
    # A pixel is around several true ones, and counts for precision once.
    repeats = predicted.new_zeros(predicted.numel()).index_add_(0, around.flatten(), near.new_ones(near.numel()))

    def by_class(values: Tensor) -> Tensor:
        return values.new_zeros(classes).index_add(0, label[:, 0], values)

    predicted_length = predicted.view(height * width, -1).sum(0).view(images, classes).sum(0)
    precision = by_class((near / repeats[around]).sum(1)) / (predicted_length + EPSILON)
    recall = by_class(near.max(1).values) / (label[:, 0].bincount(minlength=classes) + EPSILON)
    return 1 - (2 * precision * recall / (precision + recall + EPSILON)).mean()


def _widened(maps: Tensor) -> Tensor:
    """The 3 x 3 maximum over the first two axes, for the types that `max_pool2d` is slow on or refuses."""
    for _ in range(2):
        padded = torch.cat([maps[:1], maps, maps[-1:]])
        maps = padded[:-2].maximum(maps).maximum(padded[2:]).transpose(0, 1)
    return maps
