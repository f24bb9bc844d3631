"""The BSDS500 examples, on a few images laid out as in the upstream download."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from epr_torch._cli import main

ROOT = Path(__file__).parents[2]
SPLITS = {"test/100007": "test", "test/100039": "test", "test/100099": "test"}
SPLITS |= {"paper/295087": "val", "paper/134052": "train", "paper/124084": "train"}


@pytest.fixture
def download(data, tmp_path):
    for image, split in SPLITS.items():
        for kind, folder in (("ucm2", "BSDS500/ucm2"), ("groundTruth", "BSDS500/data/groundTruth")):
            (tmp_path / folder / split).mkdir(parents=True, exist_ok=True)
            shutil.copy(data / "bsds500" / kind / f"{image}.mat", tmp_path / folder / split)
    return tmp_path


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run_example(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out.splitlines()

    return run_example


def cells(lines, first):
    """The other cells of each table row that starts with `first`."""
    return [line.strip("| ").split(" | ")[1:] for line in lines if line.startswith(f"| {first} |")]


def test_score_bsds(run, download):
    assert run("score_bsds.py", download)[:2] == ["image 100007, 5 annotators", "EPR      0.7711"]
    assert run("score_bsds.py", download, 295087)[0].startswith("image 295087,")


@pytest.mark.parametrize("name", ["score_bsds.py", "paper_experiments.py", "paper_test_set.py"])
def test_a_folder_without_the_data(run, name, tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        run(name, tmp_path)
    assert f"below {tmp_path}" in str(stop.value) + capsys.readouterr().err


def test_paper_experiments_print_what_the_manual_shows(run, download):
    lines = run("paper_experiments.py", download, "--plot", download / "curves.png")
    assert cells(lines, "rock")[0] == ["99.43 (99.43)", "62.10 (62.10)", "22.0 (22.0)"]
    differences = [
        float(row[-1].rstrip("%")) for row in cells(lines, "140.9, 91.22") + cells(lines, "82.33, 71.72")
    ]
    assert len(differences) == 10
    assert max(map(abs, differences)) < 0.35
    assert {line for line in lines if line.startswith("|")} <= set(
        (ROOT / "docs/paper.md").read_text().splitlines()
    )
    with Image.open(download / "curves.png") as picture:
        assert np.ptp(np.array(picture)) == 255


def test_paper_test_set_agrees_with_the_benchmark(run, download, capsys):
    lines = run("paper_test_set.py", download, "--plot", download / "curves.png")
    assert lines[0].startswith("The strictest alpha of 3 images")
    folders = (str(download / "BSDS500" / folder) for folder in ("ucm2/test", "data/groundTruth/test"))
    assert main(["bsds", *folders, "--thresholds", "4", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    for i, threshold in enumerate(report["thresholds"][:2]):
        [(sampled, all_pairs, _)] = cells(lines, f"cut at {threshold}")
        assert sampled.startswith(f"{report['epr']['per_threshold'][i]:.3f} ±")
        assert all_pairs.startswith(f"{2 * report['pri']['per_threshold'][i] - 1:.3f} ±")
    with Image.open(download / "curves.png") as picture:
        assert np.ptp(np.array(picture)) == 255
