"""The training example learns, on its synthetic scenes."""

import re

import numpy as np
import pytest
import torch
from PIL import Image

from epr_torch.functional import rand_index
from examples import train_camvid as example


def run(monkeypatch, capsys, *arguments):
    monkeypatch.setattr("sys.argv", ["train_camvid.py", *arguments])
    example.main()
    return {name: float(score) for name, score in re.findall(r"test (\w+) (-?[\d.]+)", capsys.readouterr().out)}


@pytest.mark.parametrize("named", [[], ["--named", "4"]], ids=["all", "few"])
def test_learns_classes(monkeypatch, capsys, named):
    scores = run(monkeypatch, capsys, "--steps", "120", *named)
    assert scores["mIoU"] > 0.8
    assert scores["EPR"] > 0.75


def test_learns_regions_without_names(monkeypatch, capsys):
    assert run(monkeypatch, capsys, "--steps", "1", "--named", "0")["EPR"] < 0.3
    scores = run(monkeypatch, capsys, "--steps", "120", "--named", "0", "--alpha", "1")
    assert scores["EPR"] > 0.6
    assert "mIoU" not in scores


def test_forgetting_names_keeps_regions_and_void():
    torch.manual_seed(0)
    labels = torch.arange(12).repeat(2, 3, 1)
    first, second = example.forget_names(labels)
    assert not torch.equal(first, second)
    for image in (first, second):
        assert rand_index(image, labels[0]) == 1
        assert torch.equal(image == example.VOID, labels[0] == example.VOID)


def test_reads_camvid_without_blending_labels(tmp_path):
    with pytest.raises(SystemExit, match="trainannot"):
        example.camvid(tmp_path, "train")
    for name in ("train", "trainannot"):
        (tmp_path / name).mkdir()
    Image.new("RGB", (240, 180), "red").save(tmp_path / "train/a.png")
    Image.fromarray(np.tile(np.uint8([0, 11]), (360, 240))).save(tmp_path / "trainannot/a.png")
    images, labels = example.camvid(tmp_path, "train")
    assert images.shape == (1, 3, *labels.shape[1:])
    assert images.mean((0, 2, 3)).tolist() == [1, 0, 0]
    assert labels.unique().tolist() == [0, 11]
