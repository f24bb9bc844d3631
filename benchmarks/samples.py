"""The real label maps that the benchmarks score: int64 as a data loader gives them, or as their reader does."""

from pathlib import Path

import nibabel
import numpy as np
import torch
import torch.nn.functional as F
from scipy import io, ndimage
from torch import Tensor

from epr_torch.io import read_labels


def bsds(data: Path, images: int = 8) -> tuple[list[Tensor], list[Tensor]]:
    """The first test images: each hierarchy cut at 0.12, and all of its annotators.

    They are as SciPy gives them: the annotators are uint16 in Fortran order, and a cut is a strided view.
    """
    preds, targets = [], []
    for path in sorted((data / "bsds500/ucm2/test").glob("*.mat"))[:images]:
        regions, _ = ndimage.label(io.loadmat(path)["ucm2"] <= 0.12, [[1, 1, 1]] * 3)
        preds.append(torch.from_numpy(regions[1::2, 1::2]))
        cells = io.loadmat(data / "bsds500/groundTruth/test" / path.name)["groundTruth"][0]
        targets.append(torch.from_numpy(np.stack([cell["Segmentation"][0, 0] for cell in cells])))
    return preds, targets


def camvid(data: Path, height: int, width: int, images: int = 8) -> tuple[Tensor, Tensor]:
    """The first test frames, resized, each as the prediction for the one before."""
    frames = torch.stack(
        [read_labels(path) for path in sorted((data / "camvid/testannot").glob("*.png"))[: images + 1]]
    )
    frames = F.interpolate(frames, (height, width), mode="nearest-exact")[:, 0].long()
    return frames[1:].clone(), frames[:-1].clone()


def neurons(data: Path, sides: tuple[int, int, int]) -> tuple[Tensor, Tensor]:
    """The agglomerated segmentation of the neuron volume and its truth, resized, each as a batch of one."""
    volumes = (read_labels(data / f"neurons/{name}.tif", spatial_dims=3) for name in ("agglomerated", "truth"))
    preds, target = (F.interpolate(volume[None], sides, mode="nearest-exact")[0].long() for volume in volumes)
    return preds, target


def through_nifti(volume: Tensor) -> Tensor:
    """A batch of one volume as nibabel reads it from a uint8 file, which is in Fortran order."""
    file = nibabel.Nifti1Image(volume[0].byte().numpy(), np.eye(4)).to_bytes()
    return torch.from_numpy(np.array(nibabel.Nifti1Image.from_bytes(file).dataobj))[None]


def cells() -> Tensor:
    """Eight synthetic 512 x 512 maps of 5,000 instances."""
    axis = torch.arange(512)
    return (axis[:, None] * 50 // 512 * 100 + axis * 100 // 512).repeat(8, 1, 1)


def noise(like: Tensor, classes: int = 19) -> Tensor:
    """What an untrained network predicts."""
    return torch.randint(classes, like.shape, generator=torch.Generator().manual_seed(0))


def logits(labels: Tensor, classes: int) -> Tensor:
    """Random float32 scores whose highest class is nearly always the label."""
    shape = len(labels), classes, *labels.shape[1:]
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).scatter_(1, labels[:, None], 6.0)
