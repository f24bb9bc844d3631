"""The losses that compete where every image has class labels."""

from collections.abc import Callable
from typing import NamedTuple

import torch.nn.functional as F
from kornia.losses import dice_loss
from torch import Tensor

from benchmarks.training.boundary_loss import boundary_loss
from epr_torch import SoftEPRLoss
from examples.train_camvid import VOID


class Terms(NamedTuple):
    """The weights of what is added to cross-entropy, which has no class weights."""

    dice: float = 0
    soft_epr: float = 0
    boundary: float = 0

    def criterion(self) -> Callable[[Tensor, Tensor], Tensor]:
        terms = [
            (self.dice, lambda logits, target: dice_loss(logits, target, average="macro", ignore_index=VOID)),
            (self.soft_epr, SoftEPRLoss(window=5, balanced=True)),
            (self.boundary, boundary_loss),
        ]

        def loss(logits: Tensor, target: Tensor) -> Tensor:
            base = F.cross_entropy(logits, target)
            return base + sum(weight * term(logits, target) for weight, term in terms if weight)

        return loss
