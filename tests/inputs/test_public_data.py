"""No check takes public data for a slip. Set EPR_EVERY_FILE to try all of it, and not some files of each set."""

import os
import shutil

import numpy as np
import pytest
import torch

from epr_torch import ExtendedProbabilisticRand, SoftEPRLoss, _cli
from epr_torch import functional as F
from epr_torch.io import read_labels
from tests.scenes import scores

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")

# The files, the channels of a model for them, and the options that they are scored with.
SETS = {
    "bsds500": ("bsds500/groundTruth/*/*.mat", 8, {}),
    "camvid": ("camvid/*annot/*.png", 11, {"ignore_index": 11}),
    "camvid, void as a class": ("camvid/*annot/*.png", 12, {}),
    "coco": ("coco_panoptic/*.png", 8, {"ignore_index": 0}),
    "nuclei": ("nuclei/*.tif", 3, {}),
    "nuclei without background": ("nuclei/*.tif", 2, {"ignore_index": 0}),
    "neurons": ("neurons/*.tif", 3, {"spatial_dims": 3}),
}


@pytest.fixture(params=SETS.values(), ids=SETS)
def files(request, data):
    pattern, channels, options = request.param
    paths = sorted(data.glob(pattern))
    assert paths
    return paths[:: 1 if os.environ.get("EPR_EVERY_FILE") else len(paths) // 6 + 1], channels, options


def test_metrics_and_the_loss_are_quiet(files):
    paths, channels, options = files
    dims, options = options.get("spatial_dims", 2), options | {"window": 2, "balanced": True}
    running, before = (ExtendedProbabilisticRand(**options), SoftEPRLoss(**options)), None
    noise = scores(1, channels, *(50, 100, 200) if dims == 3 else (640, 640))
    for path in paths:
        target = read_labels(path, spatial_dims=dims)[None]
        logits = noise[(..., *map(slice, target.shape[2:]))]
        if target.shape[1] == channels:
            logits = logits[:, 1:]
        labels = before if before is not None and before.shape == target[:, 0].shape else target[:, 0]
        for preds in (logits, labels):
            assert ExtendedProbabilisticRand(**options)(preds, target) == F.extended_probabilistic_rand(
                preds, target, **options
            )
        assert SoftEPRLoss(**options)(logits, target) == F.soft_epr_loss(logits, target, **options)
        assert all(torch.isfinite(module(logits, target)) for module in running)
        before = target[:, -1]


def test_the_command_line_is_quiet(files, tmp_path, capsys):
    paths, _, options = files
    for folder in ("pred", "target"):
        (tmp_path / folder).mkdir()
    for i, path in enumerate(paths):
        shutil.copy(path, tmp_path / "target" / f"{i}{path.suffix}")
        if path.suffix == ".mat":
            np.save(tmp_path / "pred" / f"{i}.npy", read_labels(path)[-1].numpy())
        else:
            shutil.copy(path, tmp_path / "pred" / f"{i}{path.suffix}")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    assert _cli.main(["score", str(tmp_path / "pred"), str(tmp_path / "target"), "--window=2", *flags]) == 0
    assert capsys.readouterr().err == ""
