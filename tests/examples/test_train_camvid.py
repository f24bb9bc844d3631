"""The training example learns on synthetic scenes, and the comparison's measures and rivals are right."""

import re

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

from benchmarks.training.objective import matched_cross_entropy, region_means
from benchmarks.training.picture import median_gain
from benchmarks.training.studies import STUDIES, TEST_SEEDS
from examples import train_camvid as example
from examples.train_camvid import VOID
from tests.scenes import scores


def run(monkeypatch, capsys, *arguments):
    monkeypatch.setattr("sys.argv", ["train_camvid.py", *arguments])
    with torch.random.fork_rng():
        example.main()
    return {name: float(score) for name, score in re.findall(r"test ([\w ]+) (-?[\d.]+)", capsys.readouterr().out)}


def test_learns_borders_from_class_labels(monkeypatch, capsys):
    found = run(monkeypatch, capsys, "--steps", "40")
    assert found["mIoU"] > 0.8
    assert found["boundary F"] > 0.85


def test_learns_classes_from_a_few_labelled_images(monkeypatch, capsys):
    found = run(monkeypatch, capsys, "--steps", "80", "--named", "4")
    assert found["mIoU"] > 0.8
    assert found["EPR"] > 0.75


def test_learns_regions_without_class_labels(monkeypatch, capsys):
    assert run(monkeypatch, capsys, "--steps", "2", "--named", "0")["EPR"] < 0.3
    found = run(monkeypatch, capsys, "--steps", "80", "--named", "0")
    assert found["EPR"] > 0.6
    assert "mIoU" not in found


def test_each_connected_component_of_a_class_gets_its_own_id():
    labels = torch.tensor([[[0, 5, 0, VOID], [5, 5, 5, 0]]])
    assert example.instance_ids(labels).tolist() == [[[1, 3, 2, VOID], [3, 3, 3, 2]]]


def test_doubling_is_bilinear():
    maps = scores(2, 3, 4, 5)
    torch.testing.assert_close(example.doubled(maps), F.interpolate(maps, scale_factor=2, mode="bilinear"))


def test_reads_camvid_without_blending_labels(tmp_path, monkeypatch):
    with pytest.raises(SystemExit, match="trainannot"):
        example.camvid(tmp_path, "train")
    for name in ("train", "trainannot"):
        (tmp_path / name).mkdir()
    Image.new("RGB", (240, 180), "red").save(tmp_path / "train/a.png")
    Image.fromarray(np.uint8([0, 11]).repeat(240)[None].repeat(360, 0)).save(tmp_path / "trainannot/a.png")
    monkeypatch.setattr(example, "dinov2", lambda photos, cache: photos[..., ::14, ::14].movedim(1, -1))
    features, images, labels = example.camvid(tmp_path, "train")
    assert features.shape == (1, 2, 3, 15, 20)
    assert images.mean((0, 2, 3)).tolist() == [1, 0, 0]
    assert labels.unique().tolist() == [VOID, 0]
    assert example.Decoder(3, 5)(features[:, 0], images).shape == (1, 5, *labels.shape[1:]) == (1, 5, 60, 80)


@pytest.mark.parametrize(
    ("preds", "labels", "expected"),
    [
        ("11112222", "00001111", 1),
        ("00000111", "00001111", 1),  # one pixel off
        ("00000011", "00001111", 0),
        ("01112222", "00001111", 2 / 3),  # one of the two predicted borders is true
        ("00000000", "00001111", 0),
        ("01112222", ".0001111", 1),  # the false border is next to an unlabelled pixel
    ],
)
def test_boundary_f(preds, labels, expected):
    preds, labels = (torch.tensor([[[VOID if c == "." else int(c) for c in row]]]) for row in (preds, labels))
    assert example.boundary_f(preds, labels) == pytest.approx(expected)
    assert example.boundary_f(preds.mT, labels.mT) == pytest.approx(expected)


@pytest.mark.parametrize("name", STUDIES)
def test_a_rival_has_as_many_candidates_and_the_test_seeds_are_fresh(name):
    study = STUDIES[name]
    ours = [len(recipes) for method, recipes in study.methods.items() if "soft EPR" in method]
    rivals = [len(recipes) for method, recipes in study.methods.items() if "soft EPR" not in method]
    assert max(ours) <= max(rivals)
    assert set(study.tuning_seeds).isdisjoint(TEST_SEEDS)


def test_the_picture_takes_the_lower_median_gain():
    assert median_gain([[0, 9], [5, 7], [8, 9], [0, 3]]) == 1


@pytest.mark.parametrize("cost", ["entropy", "overlap"])
def test_matching_finds_the_classes_behind_the_ids(cost):
    labels = torch.tensor([[[0, 0, 0, 1, 1, 2, 2, VOID]]])
    logits = scores(1, 3, 1, 8) / 4 + 3 * F.one_hot(labels.clamp(min=0)).movedim(-1, 1)
    loss = matched_cross_entropy(logits, torch.tensor([[[7, 7, 7, 0, 0, 4, 4, VOID]]]), cost)
    torch.testing.assert_close(loss, F.cross_entropy(logits, labels))


def test_self_training_averages_over_regions():
    means = region_means(torch.tensor([[[1.0, 3, 5, 8]]]), torch.tensor([[2, 2, VOID, 0]]))
    assert means.tolist() == [[[2, 2, 5, 8]]]
