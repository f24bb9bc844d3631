"""Soft EPR and its rivals, as terms of one training loss."""

from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from kornia.losses import dice_loss, lovasz_softmax_loss
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from epr_torch import SoftEPRLoss
from examples.train_camvid import CLASSES, VOID, Batch, class_shares


class Recipe(NamedTuple):
    """Cross-entropy on the named images, plus each term whose weight is not 0."""

    lr: float = 0.01
    channels: int = CLASSES
    weighting: float = 0  # cross-entropy weighs a class by its share of the named pixels, to minus this power
    delay: float = 0  # the share of the steps in which cross-entropy trains alone
    ramp: float = 0  # the share after that, over which the other terms grow to their weights

    dice: float = 0
    lovasz: float = 0

    all_pairs: float = 0  # soft EPR over all pairs
    awps: float = 0  # soft EPR in a window
    alpha: float = 0.55
    granularity: float | None = None  # in pixels; None measures it
    nameless_only: bool = False  # soft EPR skips the named images

    matching: float = 0
    largest: int | None = None  # how many regions are matched; None for one a channel
    cost: Literal["entropy", "overlap"] = "entropy"

    pseudo: float = 0  # self-training
    pseudo_delay: float = 0  # the share of the steps before it, where that is more than `delay`
    balance: float = 0  # the teacher's probabilities are divided by the classes' shares, to this power
    by_region: bool = False  # the teacher's probabilities are averaged over each region
    confidence: float = 0  # below it, a pixel gets no pseudo-label
    momentum: float = 0.99  # of the teacher: 0 is the network itself, 1 the network as it was at first

    def changes(self) -> dict[str, object]:
        return {name: value for name, value in self._asdict().items() if value != self._field_defaults[name]}

    def method(self, named: int) -> str:
        """The terms in use. Recipes with the same terms are one method's candidates."""
        window = "default window" if (self.alpha, self.granularity) == (0.55, None) else "chosen window"
        terms = {
            "CE": named,
            "Dice": self.dice,
            "Lovász": self.lovasz,
            "soft EPR" if named else f"soft EPR, {window}": self.awps,
            "all pairs" if self.awps else "soft EPR, all pairs": self.all_pairs,
            "matching": self.matching,
            "self-training": self.pseudo,
        }
        return " + ".join(name for name, used in terms.items() if used)


class Objective:
    def __init__(self, recipe: Recipe, net: nn.Module, names: Tensor) -> None:
        self.recipe, self.net = recipe, net
        self.teacher = AveragedModel(net, multi_avg_fn=get_ema_multi_avg_fn(recipe.momentum), use_buffers=True)
        self.shares = class_shares(names)
        granularity = recipe.granularity and (recipe.granularity, recipe.granularity)
        self.awps = SoftEPRLoss(alpha=recipe.alpha, granularity=granularity)
        self.all_pairs = SoftEPRLoss(pairs="all")

    def __call__(self, logits: Tensor, batch: Batch) -> Tensor:
        recipe, target, named = self.recipe, batch.target, batch.named
        loss = F.cross_entropy(logits[:named], target[:named], self.shares**-recipe.weighting) if named else 0
        if batch.progress < recipe.delay:
            return loss
        first = named if recipe.nameless_only else 0
        terms = [
            (recipe.dice, lambda: dice_loss(logits[:named], target[:named], average="macro", ignore_index=VOID)),
            (recipe.lovasz, lambda: lovasz(logits[:named], target[:named])),
            (recipe.all_pairs, lambda: self.all_pairs(logits[first:], target[first:])),
            (recipe.awps, lambda: self.awps(logits[first:], target[first:])),
            (recipe.matching, lambda: matched_cross_entropy(logits[named:], target[named:], recipe)),
            (
                recipe.pseudo * (batch.progress >= recipe.pseudo_delay),
                lambda: self.self_training(logits[named:], batch),
            ),
        ]
        grown = min(1, (batch.progress - recipe.delay) / recipe.ramp) if recipe.ramp else 1
        return loss + grown * sum(weight * term() for weight, term in terms if weight)

    def self_training(self, logits: Tensor, batch: Batch) -> Tensor:
        """Cross-entropy against what a teacher, who has no dropout, says of nameless images."""
        with torch.no_grad():
            self.teacher.update_parameters(self.net)
            beliefs = self.teacher.eval()(batch.features[batch.named :], batch.images[batch.named :]).softmax(1)
            if self.recipe.by_region:
                beliefs = torch.stack(list(map(region_means, beliefs, batch.target[batch.named :])))
            beliefs = F.normalize(beliefs / self.shares[:, None, None] ** self.recipe.balance, p=1)
            confidence, labels = beliefs.max(1)
        weights = self.shares[labels] ** -self.recipe.weighting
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


def matched_cross_entropy(logits: Tensor, masks: Tensor, recipe: Recipe) -> Tensor:
    """Cross-entropy after Hungarian matching of each image's largest regions to the channels."""
    log_p = logits.log_softmax(1)
    labels = []
    for image, mask in zip(log_p.detach(), masks, strict=True):
        gain, areas = region_sums(image if recipe.cost == "entropy" else image.exp(), mask)
        if recipe.cost == "overlap":  # soft Dice
            gain = gain / (gain.sum(1, keepdim=True) + areas)
        largest = areas.argsort(descending=True, stable=True)[: recipe.largest or len(image)]
        largest = largest[areas[largest] > 0]
        channels, regions = linear_sum_assignment(gain[:, largest].cpu(), maximize=True)
        channel_of = torch.full_like(areas, VOID)
        channel_of[largest[regions]] = torch.as_tensor(channels, device=mask.device)
        labels.append(channel_of[mask.clamp(min=0)].masked_fill(mask == VOID, VOID))
    return F.nll_loss(log_p, torch.stack(labels))


def lovasz(logits: Tensor, labels: Tensor) -> Tensor:
    """Kornia's cannot ignore a label, so it gets the batch's labelled pixels as one image."""
    known = labels != VOID
    return lovasz_softmax_loss(logits.transpose(0, 1)[None, :, None, known], labels[known][None, None])
