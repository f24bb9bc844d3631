"""What `epr compare` computes and reports."""

import csv
import json
import os
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch

from epr_torch._cli.models import model_names
from epr_torch._cli.work import reading
from epr_torch._cli.work.comparison import compare as compare_tallies
from epr_torch._cli.work.tallies import Tally
from epr_torch.functional import class_confusion, classwise_epr
from epr_torch.stats import _bootstrap, paired_difference
from tests import reference
from tests.cli.folders import class_scores, labels, save, save_study
from tests.scenes import blobs

SCORES = ["epr", "balanced_epr", "border_epr"]


@pytest.fixture
def compare(epr):
    def run(line, status=0):
        out, err = epr(f"compare {line} --json", status)
        return json.loads(out, parse_constant=pytest.fail), err

    return run


def means(scores):
    return [score["mean"] for score in scores.values()]


def plain_scores(pred, annotations, ignore=(), **options):
    table, border = (reference.confusion(pred, annotations, ignore, **own) for own in (options, {"window": 5}))
    epr = 2 * np.trace(table) / np.sum(table) - 1
    return epr, reference.balanced(table), reference.balanced(border)


def columns(path, model):
    rows = [row for row in csv.DictReader(Path(path).read_text().splitlines()) if row["model"] == model]
    return {key: [row[key] for row in rows] for key in rows[0]}


def test_the_report_has_its_keys(compare, score):
    report, err = compare("pred gt --target gt")
    assert list(report) == ["version", "settings", "images", "models", "baselines", "errors"]
    assert (report["settings"], report["images"], err) == (score("pred gt")[0]["settings"], 3, "")
    first, second = report["models"]
    assert first | {"scores": None} == {"name": "pred", "scores": None, "classes": None, "against_first": None}
    assert second["scores"] == {name: {"mean": 1, "low": None, "high": None} for name in SCORES}
    lead = pytest.approx(1 - first["scores"]["epr"]["mean"])
    assert second["against_first"]["epr"] == {"mean": lead, "low": None, "high": None, "wins": 3, "losses": 0}
    assert (list(report["baselines"]["one_region"]), report["baselines"]["annotators"]) == (SCORES, None)


@pytest.mark.parametrize(
    ("flags", "options"), [("", {}), ("--pairs all", {"pairs": "all"}), ("--alpha 0.9", {"alpha": 0.9})]
)
def test_models_and_baselines_against_the_reference(compare, flags, options):
    preds, targets = blobs(3, 9, 12), [blobs(count, 9, 12, seed=count) for count in (1, 2, 3)]
    for i, (pred, target) in enumerate(zip(preds, targets, strict=True)):
        save(f"p/{i}.npy", pred)
        save(f"t/{i}.npy", target)
    report, _ = compare(f"p --target t --ignore-index 2 {flags}")

    def mean(pairs):
        return np.mean([plain_scores(*pair, (2,), **options) for pair in pairs], 0)

    assert means(report["models"][0]["scores"]) == pytest.approx(mean(zip(preds, targets, strict=True)))
    assert means(report["baselines"]["one_region"]) == pytest.approx(mean(zip(0 * preds, targets, strict=True)))
    people = [mean((own, np.delete(maps.numpy(), k, 0)) for k, own in enumerate(maps)) for maps in targets[1:]]
    assert means(report["baselines"]["annotators"]) == pytest.approx(np.mean(people, 0))


@pytest.mark.parametrize("pairs", ["awps", "all"])
def test_each_image_has_the_bits_of_epr_score(compare, score, pairs):
    compare(f"gt pred --target gt --pairs {pairs} --csv out.csv")
    images, _ = score(f"pred gt --pairs {pairs}")
    found = columns("out.csv", "pred")
    assert list(found) == ["name", "model", "group", *SCORES, "classwise_epr"]
    for key in ("name", "epr", "balanced_epr"):
        assert found[key] == [str(image[key]) for image in images["images"]]


@pytest.mark.parametrize("flags", ["", "--group (.*)_"])
def test_the_differences_are_those_of_paired_difference(compare, flags):
    save_study(12)
    save("truth/v1_0.png", torch.full((24, 32), 255))
    report, err = compare(f"bad good --target truth --ignore-index 255 --csv out.csv {flags}")
    bad, good = columns("out.csv", "bad"), columns("out.csv", "good")
    assert "Left 1 image out of the mean" in err
    for name in SCORES:
        a, b = ([float(value or "nan") for value in model[name]] for model in (good, bad))
        groups = [image[:2] for image in good["name"]] if flags else None
        difference = paired_difference(a, b, groups=groups)
        assert report["models"][1]["against_first"][name] == pytest.approx(difference._asdict())
        own = paired_difference(b, [0] * 12, groups=groups)
        assert list(report["models"][0]["scores"][name].values()) == pytest.approx(own[:3])


def test_classes(compare):
    maps = save_study()
    report, _ = compare("bad good --target truth bad --num-classes 4")
    targets = torch.stack([maps["truth"], maps["bad"]], 1)
    for model in report["models"]:
        tables = class_confusion(maps[model["name"]], targets, 4).sum(0).tolist()
        assert model["classes"] == [pytest.approx({"name": str(c), **class_scores(tables[c])}) for c in range(4)]
        whole = classwise_epr(maps[model["name"]], targets, 4).item()
        assert model["scores"]["classwise_epr"]["mean"] == pytest.approx(whole, abs=1e-6)
    each_way = classwise_epr(targets.flatten(0, 1), targets.flip(1).flatten(0, 1), 4).item()
    assert report["baselines"]["annotators"]["classwise_epr"]["mean"] == pytest.approx(each_way, abs=1e-6)
    assert report["baselines"]["one_region"]["classwise_epr"] == {"mean": 0, "low": 0, "high": 0}


def test_the_interval_of_pooled_classes_covers_as_it_claims(monkeypatch):
    monkeypatch.setattr(_bootstrap, "RESAMPLES", 200)
    random, hits = np.random.default_rng(0), []
    groups = np.repeat(np.arange(12), 3)
    for _ in range(150):
        # Each class is wrong on a fifth of its votes on average, but in each group at a rate of its own.
        votes = random.integers(100, 2000, (36, 1, 3, 2))
        wrong = random.binomial(votes, random.uniform(0, 0.4, (12, 1, 3, 2))[groups])
        tables = np.stack([votes - wrong, wrong], -1)
        tables[..., 1, :] = tables[..., 1, ::-1]
        tallies = [
            Tally(np.full((3, 3), np.nan), np.ones((3, 2, 2, 2)), own * [[[[1]]], [[[1]]], [[[0]]]])
            for own in tables
        ]
        [model] = compare_tallies("image", list(range(36)), list(groups), ["m"], "xyz", tallies).models
        _, low, high = model.scores["classwise_epr"]
        hits.append(low <= 0.6 <= high)
    assert 0.91 <= np.mean(hits) <= 0.99


def test_a_missing_or_broken_image_is_named_and_left_out_for_all(compare):
    save_study(8)
    whole, _ = compare("bad good --target truth")
    Path("bad/v0_0.png").unlink()
    os.truncate("good/v1_1.png", 60)
    report, err = compare("bad good --target truth", 1)
    assert [error["name"] for error in report["errors"]] == ["v0_0", "v1_1"]
    assert "v0_0: has no prediction in bad" in err
    for path in [*Path().glob("*/v0_0.png"), *Path().glob("*/v1_1.png")]:
        path.unlink()
    assert report | {"errors": []} == compare("bad good --target truth")[0] != whole


def test_without_any_score_the_earlier_files_stay(compare):
    for path in Path("gt").iterdir():
        os.truncate(path, 60)
    for name in ("out.csv", "out.html"):
        Path(name).write_text("old")
    report, err = compare("pred pred --target gt --num-classes 4 --csv out.csv -o out.html", 1)
    assert (report["images"], len(report["errors"]), means(report["models"][0]["scores"])) == (0, 3, [None] * 4)
    assert "No image has a score" in err
    assert Path("out.csv").read_text() == Path("out.html").read_text() == "old"


def test_each_file_is_decoded_once(compare, monkeypatch):
    read, real = [], reading.read_file
    monkeypatch.setattr(reading, "read_file", lambda path, *a, **k: read.append(path) or real(path, *a, **k))
    shutil.copytree("pred", "other")
    compare("pred other --target gt")
    assert list(Counter(read).values()) == [1] * 9


def test_models_may_lay_out_their_folders_differently(compare):
    shutil.copytree("pred", "nested/city")
    report, _ = compare("pred nested --target gt")
    assert (report["images"], means(report["models"][1]["against_first"])) == (3, [0, 0, 0])


def test_volumes_that_are_one_file_each(compare):
    maps = {name: blobs(4, 6, 8, seed=i) for i, name in enumerate("pqt")}
    for name, volume in maps.items():
        save(f"{name}.tif", volume)
    report, _ = compare("p.tif q.tif --target t.tif --spatial-dims 3 --csv out.csv")
    assert columns("out.csv", "q.tif")["name"] == ["t"]
    assert means(report["models"][1]["scores"]) == pytest.approx(plain_scores(maps["q"], maps["t"][None]))


def test_an_annotator_who_labelled_nothing_is_no_baseline(compare):
    save("blank.png", torch.full_like(labels(0), 255))
    report, _ = compare("pred/a.png --target gt/a.png blank.png --ignore-index 255")
    assert report["baselines"]["annotators"] is None


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("runs/a/ runs/b", ["a", "b"]),
        ("runs/a/val/out runs/b/val/out other", ["a/val/out", "b/val/out", "other"]),
        ("/x /y/x", ["/x", "y/x"]),
        ("a b/../a b", ["a", "a (2)", "b"]),
    ],
)
def test_a_model_has_as_much_of_its_path_as_tells_it_apart(paths, names):
    assert model_names(list(map(Path, paths.split()))) == names


def test_the_terminal_shows_the_reports_figures(epr, compare):
    save_study()
    report, _ = compare("bad good --target truth")
    scores, differences, *sentences = epr("compare bad good --target truth").out.split("\n\n")
    good = report["models"][1]
    assert scores.splitlines()[3].split() == ["good", *(f"{mean:.4f}" for mean in means(good["scores"]))]
    assert "[{low:.4f}, {high:.4f}]".format(**good["scores"]["border_epr"]) in scores.splitlines()[4]
    assert scores.splitlines()[5].startswith("one region")
    row = "EPR {mean:+.4f} [{low:+.4f}, {high:+.4f}] {wins} {losses}".format(**good["against_first"]["epr"])
    assert differences.splitlines()[2].split() == row.split()
    assert sentences[0].startswith("good is better than bad on every score.\n")
    assert sentences[1] == "Take good."
    assert "not that of training seeds" in sentences[2]


def test_the_verdict_names_the_classes_that_differ_most(epr, compare):
    save_study()
    call = "bad good --target truth --num-classes 4"
    bad, good = ([row["epr"] for row in model["classes"]] for model in compare(call)[0]["models"])
    gains = np.subtract(good, bad)
    assert f"It gains most on class {gains.argmax()} ({gains.max():+.2f}), " in epr(f"compare {call}").out
    alone = epr("compare bad --target truth --num-classes 4").out
    assert f"It scores lowest on class {np.argmin(bad)} ({min(bad):.2f}), " in alone
