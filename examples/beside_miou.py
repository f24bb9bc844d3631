"""Four synthetic predictions on which mIoU and EPR disagree.

python examples/beside_miou.py
"""

import torch
from torch import Tensor

from epr_torch.functional import extended_probabilistic_rand


def miou(pred: Tensor, target: Tensor) -> float:
    """The mean IoU of the annotated labels, averaged over the (K, H, W) annotators."""
    ious = [
        torch.stack(
            [
                ((pred == c) & (annotation == c)).sum() / ((pred == c) | (annotation == c)).sum()
                for c in annotation.unique()
            ]
        )
        for annotation in target
    ]
    return torch.stack([iou.mean() for iou in ious]).mean().item()


def row(name: str, pred: Tensor, target: Tensor, classes: tuple[Tensor, Tensor] | None = None) -> None:
    """mIoU needs class labels. For instance ids, it is given the `classes` that those belong to."""
    given = "class labels to mIoU, instance ids to EPR" if classes else "the same label maps"
    scores = miou(*classes or (pred, target)), extended_probabilistic_rand(pred, target)
    print(f"| {name} | {given} | {scores[0]:.2f} | {scores[1]:.2f} |")


y, x = torch.meshgrid(torch.arange(240), torch.arange(240), indexing="ij")
quarters, cells = y // 120 * 2 + x // 120, y // 40 * 6 + x // 40
one_class = torch.zeros_like(cells)
# Three annotators, each with their own ids. The last leaves the lower half as one region.
annotators = torch.stack([quarters, 3 - quarters, quarters.clamp(max=2) + 4])

print("| prediction | input | mIoU | EPR |\n|---|---|---|---|")
row("the right regions under other labels", 3 - quarters, quarters[None])
row("36 touching cells of one class, merged", one_class, cells[None], (one_class, one_class[None]))
row("the same cells, each in four fragments", y // 20 * 12 + x // 20, cells[None], (one_class, one_class[None]))
row("close to three annotators, each with their own labels", quarters, annotators)
