"""Soft EPR and its rivals, as terms of one loss for a decoder on frozen features."""

from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from epr_torch import SoftEPRLoss
from examples.train_camvid import CLASSES, VOID, Batch, class_shares


class Recipe(NamedTuple):
    """Cross-entropy on the images with class labels, plus each term whose weight is not 0."""

    lr: float = 0.01
    channels: int = CLASSES
    weighting: float = 0.5  # cross-entropy weighs a class by its share of the pixels, to minus this power
    delay: float = 0  # the share of the steps in which cross-entropy trains alone
    ramp: float = 0  # the share after that, over which the other terms grow to their weights

    soft_epr: float = 0  # in a window
    window: int = 5
    balanced: bool = True
    all_pairs: float = 0  # soft EPR over all pairs

    matching: float = 0
    cost: Literal["entropy", "overlap"] = "entropy"

    self_training: float = 0
    confidence: float = 0  # below it, a pixel gets no pseudo-label
    momentum: float = 0.95  # of the teacher: 0 is the network itself, 1 the network at the end of the delay

    def uses_instance_ids(self) -> bool:
        return any((self.soft_epr, self.all_pairs, self.matching, self.self_training))


class Objective:
    def __init__(self, recipe: Recipe, net: nn.Module, labels: Tensor) -> None:
        self.recipe, self.net = recipe, net
        self.teacher = AveragedModel(net, multi_avg_fn=get_ema_multi_avg_fn(recipe.momentum), use_buffers=True)
        self.class_weights = class_shares(labels) ** -recipe.weighting
        self.soft_epr = SoftEPRLoss(window=recipe.window, balanced=recipe.balanced)
        self.all_pairs = SoftEPRLoss(pairs="all")

    def __call__(self, logits: Tensor, batch: Batch) -> Tensor:
        recipe, n = self.recipe, batch.labelled
        # Slicing a whole batch would cost a copy of its gradient.
        labelled = logits if n == len(logits) else logits[:n], batch.target[:n]
        loss = F.cross_entropy(*labelled, self.class_weights) if n else 0
        if batch.progress < recipe.delay:
            return loss
        terms = [
            (recipe.soft_epr, lambda: self.soft_epr(logits, batch.target)),
            (recipe.all_pairs, lambda: self.all_pairs(logits, batch.target)),
            (recipe.matching, lambda: matched_cross_entropy(logits[n:], batch.target[n:], recipe.cost)),
            (recipe.self_training, lambda: self.self_training(logits[n:], batch)),
        ]
        grown = min(1, (batch.progress - recipe.delay) / recipe.ramp) if recipe.ramp else 1
        return loss + grown * sum(weight * term() for weight, term in terms if weight)

    def self_training(self, logits: Tensor, batch: Batch) -> Tensor:
        """Cross-entropy against a teacher's prediction, averaged over each region of the instance ids."""
        n = batch.labelled
        with torch.no_grad():
            self.teacher.update_parameters(self.net)
            beliefs = self.teacher.eval()(batch.features[n:], batch.images[n:]).softmax(1)
            confidence, labels = torch.stack(list(map(region_means, beliefs, batch.target[n:]))).max(1)
        weights = self.class_weights[labels]
        losses = F.cross_entropy(logits, labels, reduction="none") * (confidence >= self.recipe.confidence)
        return (weights * losses).sum() / weights.sum()


def region_sums(values: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """The (C, R) sums of (C, H, W) values over each id from 0 up, and the (R,) areas."""
    ids = (mask + 1).clamp(min=0).flatten()  # VOID becomes 0, and is cut off
    areas = ids.bincount()
    return values.new_zeros(len(values), len(areas)).index_add_(1, ids, values.flatten(1))[:, 1:], areas[1:]


def region_means(values: Tensor, mask: Tensor) -> Tensor:
    """Each pixel's values replaced by the mean of its region. A pixel in none keeps its own."""
    sums, areas = region_sums(values, mask)
    return torch.where(mask == VOID, values, (sums / areas)[:, mask.clamp(min=0)])


def matched_cross_entropy(logits: Tensor, masks: Tensor, cost: str) -> Tensor:
    """Cross-entropy after Hungarian matching of each image's largest regions to the channels."""
    log_p = logits.log_softmax(1)
    labels = []
    for image, mask in zip(log_p.detach(), masks, strict=True):
        gain, areas = region_sums(image if cost == "entropy" else image.exp(), mask)
        if cost == "overlap":  # soft Dice
            gain = gain / (gain.sum(1, keepdim=True) + areas)
        largest = areas.argsort(descending=True, stable=True)[: len(image)]
        largest = largest[areas[largest] > 0]
        channels, regions = linear_sum_assignment(gain[:, largest].cpu(), maximize=True)
        channel_of = torch.full_like(areas, VOID)
        channel_of[largest[regions]] = torch.as_tensor(channels, device=mask.device)
        labels.append(channel_of[mask.clamp(min=0)].masked_fill(mask == VOID, VOID))
    return F.nll_loss(log_p, torch.stack(labels))
