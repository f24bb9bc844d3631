"""Label files for the commands, and the scores that the library gives them."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from epr_torch.functional import extended_probabilistic_rand
from tests import reference
from tests.io.files import write_nifti, write_tiff
from tests.scenes import blobs

ROOT = Path(__file__).parents[2]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}  # For a process that runs in another folder.
posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's files, terminals and signals")


def labels(seed, *planes):
    return blobs(*planes, 24, 32, seed=seed)


def save(path, maps):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, maps.numpy())
    elif ".nii" in path.name:
        write_nifti(path, maps.numpy(), np.eye(4), compress=path.suffix == ".gz")
    elif path.suffix == ".tif":
        write_tiff(path, maps.numpy())
    else:
        Image.fromarray(maps.numpy().astype(np.uint8)).save(path, lossless=True)


def expected(pred, target, **options):
    return pytest.approx(extended_probabilistic_rand(pred, target, **options).item(), abs=1e-6)


def by_name(report, key="epr"):
    return {image["name"]: image[key] for image in report["images"]}


def class_scores(table):
    """What a report says of a class with this table."""
    (n00, n01), (n10, n11) = table
    merge, split = (wrong / votes if votes else None for wrong, votes in ((n01, n00 + n01), (n10, n10 + n11)))
    return {"epr": reference.balanced(table) if n00 + n01 + n10 + n11 else None, "merge": merge, "split": split}


def save_study(images=6):
    """The folders truth, good and bad, of images named like v0_0, v0_1 and v1_0. Gives their maps."""
    targets = torch.stack([labels(20 + i) for i in range(images)])
    maps = {"truth": targets, "good": targets.roll(1, 2), "bad": (targets // 2).roll(3, 2)}
    for folder, stack in maps.items():
        for i, image in enumerate(stack):
            save(f"{folder}/v{i // 2}_{i % 2}.png", image)
    return maps
