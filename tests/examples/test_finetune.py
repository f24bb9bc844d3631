"""The study with class labels on every image: its rival, its measures, its network and its stored runs."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage
from torchmetrics.functional.classification import multiclass_jaccard_index

from benchmarks.training import finetune
from benchmarks.training.__main__ import RESULTS, best, final
from benchmarks.training.boundary_loss import boundary_loss
from benchmarks.training.measures import BAND, boundary_iou, mean_iou
from benchmarks.training.runs import read
from benchmarks.training.studies import STUDIES
from benchmarks.training.terms import Terms
from benchmarks.training.unet import Encoder, UNet
from examples.train_camvid import CLASSES, VOID, Batch, synthetic, with_all_labels

STORED = SimpleNamespace(scores=read(RESULTS).__getitem__)  # a lab that cannot train


def blobs(seed):
    """Three label maps of four classes, with a patch of unlabelled pixels."""
    labels = synthetic(3, seed).labels
    labels[1, 5:9, 10:20] = VOID
    return labels


def boundary_loss_by_the_formula(logits, target):
    def pooled(maps):
        return F.max_pool2d(maps, 3, stride=1, padding=1)

    known = 1 - pooled((target == VOID).float()[:, None])
    masks = logits.softmax(1), F.one_hot(target.clamp(min=0), logits.shape[1]).movedim(-1, 1).float()
    predicted, true = ((pooled(1 - mask) - (1 - mask)) * known for mask in masks)
    precision = (predicted * pooled(true)).sum((0, 2, 3)) / (predicted.sum((0, 2, 3)) + 1e-7)
    recall = (true * pooled(predicted)).sum((0, 2, 3)) / (true.sum((0, 2, 3)) + 1e-7)
    return 1 - (2 * precision * recall / (precision + recall + 1e-7)).mean()


@pytest.mark.parametrize("target", [blobs(0), blobs(0).clamp(max=0)], ids=["borders", "no border"])
def test_the_fast_boundary_loss_equals_its_formula(target):
    logits = torch.randn(3, 5, 24, 32, generator=torch.Generator().manual_seed(0), requires_grad=True)
    fast, plain = boundary_loss(logits, target), boundary_loss_by_the_formula(logits, target)
    torch.testing.assert_close(fast, plain)
    gradients = (torch.autograd.grad(loss, logits) for loss in (fast, plain))
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-8)


def test_boundary_iou_equals_that_of_eroded_masks():
    labels = blobs(0)
    preds = labels.clamp(min=0).roll(1, 2)

    def band(mask):
        return mask & ~ndimage.binary_erosion(mask, np.ones((1, 3, 3)), iterations=BAND)

    bands = [[band(((maps == c) & (labels != VOID)).numpy()) for maps in (preds, labels)] for c in range(4)]
    expected = np.mean([(ours & theirs).sum() / (ours | theirs).sum() for ours, theirs in bands])
    assert 0.2 < expected < 0.8
    assert boundary_iou(preds, labels) == pytest.approx(expected)


def test_mean_iou_equals_that_of_torchmetrics():
    preds, labels = synthetic(3, seed=1).labels, blobs(0)
    expected = multiclass_jaccard_index(preds, labels, CLASSES, ignore_index=VOID)
    assert mean_iou(preds, labels) == pytest.approx(expected.item())


def test_a_crop_keeps_its_labels():
    labels = torch.arange(2 * 180 * 240).view(2, 180, 240)
    images, target = finetune.crops(labels[:, None].float(), labels, np.random.default_rng(0))
    assert target.shape == (finetune.BATCH, *finetune.CROP)
    assert images[:, 0].long().equal(target)
    assert (target[:, 0, 1] - target[:, 0, 0]).tolist() == [1, -1] * 4


def test_the_unet_learns_synthetic_scenes(monkeypatch):
    monkeypatch.setattr(finetune, "CROP", (16, 32))
    # Without instructions for bfloat16, a CPU would take minutes.
    monkeypatch.setattr(finetune, "logits_of", lambda net, images: net(images))
    seen, unseen = synthetic(64, seed=0), synthetic(8, seed=1)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = UNet(Encoder(), finetune.shares_of(seen.labels))
    criterion = Terms(dice=1, soft_epr=1, boundary=1).criterion()
    finetune.finetune(net, 4 * seen.images - 2, seen.labels, criterion, seed=0, steps=60)
    assert mean_iou(finetune.segment(net, 4 * unseen.images - 2), unseen.labels) > 0.6


@pytest.mark.parametrize("name", STUDIES)
def test_the_manual_shows_the_stored_runs(name):
    page = (Path(__file__).parents[2] / "docs/experiments.md").read_text(encoding="utf-8")
    for _, _, *cells in final(STORED, STUDIES[name]):
        assert " | ".join(cell.replace(" ± ", "±") for cell in cells if cell != "-") in page


def test_the_example_and_the_sums_use_the_weights_that_validation_chose():
    study = STUDIES["all"]
    ours, theirs = (best(STORED, study, study.methods[f"CE + {name}"]) for name in ("soft EPR", "boundary loss"))
    assert study.methods["CE + Dice + soft EPR"] == [ours._replace(dice=1)]
    assert study.methods["CE + boundary loss + soft EPR"] == [ours._replace(boundary=theirs.boundary)]
    target = blobs(0)
    logits = torch.randn(3, 4, 24, 32, generator=torch.Generator().manual_seed(0))
    batch = Batch(None, None, target, labelled=3, progress=0)
    torch.testing.assert_close(with_all_labels()(logits, batch), ours.criterion()(logits, target))
