"""Train a U-Net, with its pretrained encoder, on CamVid's class labels."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from tqdm import trange

from examples.train_camvid import VOID, read_camvid, resized

SIZE, CROP = (180, 240), (96, 128)
BATCH, STEPS, LR = 8, 1000, 3e-3


def load(folder: Path, split: str) -> tuple[Tensor, Tensor]:
    """The (N, 3, H, W) photographs, normalized as in the encoder's pretraining, and the (N, H, W) labels."""
    photos, labels = read_camvid(folder, split, SIZE)
    mean, std = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]])[..., None, None]
    return (resized(photos, *SIZE) / 255 - mean) / std, labels


def shares_of(labels: Tensor) -> Tensor:
    counts = labels[labels != VOID].bincount()
    return counts / counts.sum()


def crops(images: Tensor, labels: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A batch of random crops, half of them mirrored."""
    pairs = []
    for i in range(BATCH):
        chosen = rng.integers(len(images))
        top, left = (rng.integers(side - crop + 1) for side, crop in zip(labels.shape[1:], CROP, strict=True))
        pair = [maps[chosen, ..., top : top + CROP[0], left : left + CROP[1]] for maps in (images, labels)]
        pairs.append([maps.flip(-1) for maps in pair] if i % 2 else pair)
    return torch.stack([image for image, _ in pairs]), torch.stack([target for _, target in pairs])


def logits_of(net: nn.Module, images: Tensor) -> Tensor:
    """The network runs in bfloat16, but for its last step: every loss gets float32."""
    device = next(net.parameters()).device
    with torch.autocast(device.type, torch.bfloat16):
        return net(images.to(device))


def finetune(
    net: nn.Module,
    images: Tensor,
    labels: Tensor,
    criterion: Callable[[Tensor, Tensor], Tensor],
    seed: int,
    steps: int = STEPS,
) -> None:
    net.to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(net.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LR, total_steps=steps, pct_start=0.1)
    rng = np.random.default_rng(seed)  # every loss sees the same crops for one seed
    for _ in trange(steps, desc="training", leave=False, disable=None):
        batch, target = crops(images, labels, rng)
        logits = logits_of(net, batch)
        optimizer.zero_grad()
        criterion(logits, target.to(logits.device)).backward()
        optimizer.step()
        schedule.step()


@torch.no_grad()
def segment(net: nn.Module, images: Tensor) -> Tensor:
    net.eval()
    height, width = images.shape[-2:]
    batches = (F.pad(batch, (0, -width % 16, 0, -height % 16), mode="reflect") for batch in images.split(2))
    return torch.cat([logits_of(net, batch).max(1).indices[:, :height, :width].cpu() for batch in batches])
