"""`epr explain` and `epr demo`."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from epr_torch._cli.work import scene
from epr_torch.functional import extended_probabilistic_rand
from epr_torch.plot import explain
from tests.cli.folders import ROOT, labels, save


@pytest.mark.parametrize(("name", "start"), [("out.PNG", b"\x89PNG"), ("out.pdf", b"%PDF")])
def test_explain_saves_a_picture_and_prints_the_score(epr, tidy, name, start):
    out, err = epr(f"explain pred/b.png gt -o {name}")
    assert Path(name).read_bytes().startswith(start)
    assert out.splitlines()[1].split()[:2] == ["b", f"{tidy['b'].expected:.4f}"]
    assert not err


def test_explain_writes_nothing_for_a_bad_input(epr):
    os.truncate("gt/a.png", 80)
    assert "truncated" in epr("explain pred/a.png gt -o out.png", 1).err
    assert not Path("out.png").exists()


def test_missing_matplotlib_says_what_to_install(epr, monkeypatch):
    monkeypatch.delitem(sys.modules, "epr_torch.plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install matplotlib" in epr("explain pred/a.png gt -o out.png", 2).err


def assert_shows(path, figure):
    figure.savefig("expected.png", dpi=110)
    with Image.open(path) as drawn, Image.open("expected.png") as wanted:
        np.testing.assert_array_equal(drawn, wanted)


def test_explain_draws_the_files_as_its_flags_read_them(epr):
    save("p.npy", labels(0) / 3)
    save("t.png", labels(5) * 85)
    epr("explain p.npy t.png --threshold 0.5 --ignore-index #FFFFFF --alpha 0.9 -o out.png")
    target = (labels(5) * 85).masked_fill(labels(5) == 3, -1)
    assert_shows("out.png", explain(labels(0) > 1, target, ignore_index=-1, alpha=0.9))


def test_explain_draws_a_volume_beside_its_scan(epr):
    pred, target, scan = (np.stack([labels(seed + i) for i in range(3)]) for seed in (0, 5, 10))
    for name, volume in {"p": pred, "t": target, "scan": scan / 7}.items():
        np.save(name, volume)
    out, _ = epr("explain p.npy t.npy --spatial-dims 3 --image scan.npy --balanced -o out.png")
    assert_shows("out.png", explain(pred, target, image=scan / 7, balanced=True, spatial_dims=3))
    score = extended_probabilistic_rand(pred, target, balanced=True, spatial_dims=3)
    assert [line.split()[-1] for line in out.splitlines()] == ["balanced", f"{score:.4f}"]


def test_explain_writes_nothing_for_a_bad_photograph(epr):
    save("photo.png", labels(0)[:3])
    assert "photo.png: the image has" in epr("explain pred/a.png gt --image photo.png -o out.png", 1).err
    assert "is not a file" in epr("explain pred/a.png gt --image gt -o out.png", 2).err
    assert "one of the inputs" in epr("explain pred/a.png gt --image photo.png -o photo.png", 2).err
    assert not Path("out.png").exists()


def test_the_demo_draws_the_good_prediction(epr):
    epr("demo -o out.png")
    assert_shows("out.png", explain(scene.predictions()["good"], scene.annotations()))


def test_the_demo_prints_what_the_manual_shows_without_matplotlib(epr, monkeypatch):
    monkeypatch.setitem(sys.modules, "epr_torch.plot", None)
    out, err = epr("demo")
    assert out.split("\n\n")[1] in (ROOT / "docs/cli.md").read_text()
    assert not err


def test_the_demo_shows_what_its_key_says(epr):
    rows = epr("demo").out.split("\n\n")[1].splitlines()[1:]
    (good, over, under, trivial), _, rpp, rmm, _ = np.array([row.split()[2:] for row in rows], float).T
    assert good > max(over, under) > min(over, under) > trivial
    assert rpp.argmin() == 1
    assert rmm[3] == 0 < rmm[2] < rmm[0]
