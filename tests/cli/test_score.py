"""What `epr score` computes and reports."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import io, ndimage

import epr_torch
from epr_torch.functional import epr_terms, extended_probabilistic_rand
from tests.cli.folders import by_name, expected, labels, save


def test_the_report_has_its_keys(score):
    report, err = score("pred gt")
    assert list(report) == ["version", "settings", "mean", "images", "errors"]
    assert (report["version"], report["errors"], err) == (epr_torch.__version__, [], "")


def test_the_default_settings(score):
    assert score("pred gt")[0]["settings"] == {
        **{"alpha": 0.55, "beta": 0.55 / 10, "regions": "label", "granularity": None, "pairs": "awps"},
        **{"ignore_index": [], "input_format": "index", "backend": "auto", "device": "cpu"},
        **{"pred_suffix": "", "target_suffix": "", "max_pixels": 2**28, "spatial_dims": 2, "ignore_colors": []},
        **dict.fromkeys(["window", "threshold", "target_threshold", "pred_key", "target_key"]),
    }


def test_the_settings_tell_labels_from_colours_and_hold_the_thresholds(score):
    settings = score("pred gt --ignore-index #e0e0c0 3,#010101 --threshold 1 --target-threshold 0.5")[0][
        "settings"
    ]
    given = {"ignore_index": [3], "ignore_colors": ["#010101", "#E0E0C0"], "threshold": 1, "target_threshold": 0.5}
    assert settings | given == settings


def test_each_image_has_the_librarys_scores(score):
    for i, image in enumerate(score("pred gt")[0]["images"]):
        pair = labels(i), labels(10 + i)
        terms = {key: value.item() for key, value in epr_terms(*pair)._asdict().items()}
        balanced = extended_probabilistic_rand(*pair, balanced=True).item()
        rest = {"name": "abc"[i], "pr": (terms["epr"] + 1) / 2, "annotators": 1, "balanced_epr": balanced}
        assert image == pytest.approx(terms | rest, abs=1e-6)


def test_the_mean_weighs_images_alike(score):
    report, _ = score("pred gt")
    keys = ("epr", "pr", "rpp", "rmm", "rpm", "balanced_epr")
    assert report["mean"] == pytest.approx({key: sum(by_name(report, key).values()) / 3 for key in keys})


@pytest.mark.parametrize("pairs", ["awps", "all"])
def test_balanced_epr_of_several_annotators(score, pairs):
    save("t.npy", labels(5, 3))
    report, _ = score(f"pred/a.png t.npy --pairs {pairs} --ignore-index 1")
    assert report["mean"]["balanced_epr"] == expected(
        labels(0), labels(5, 3), pairs=pairs, ignore_index=1, balanced=True
    )


def test_the_csv_holds_the_reports_images(score):
    report, _ = score("pred gt --csv out.csv")
    header, *rows = csv.reader(Path("out.csv").read_text().splitlines())
    assert header == ["name", "epr", "pr", "rpp", "rmm", "rpm", "num_pairs", "annotators", "balanced_epr"]
    assert [[name, *map(float, row)] for name, *row in rows] == [
        list(image.values()) for image in report["images"]
    ]


def test_no_name_in_the_csv_is_a_formula(score):
    for name in ("=1+1", "@x", "-1", "+1", 'é, "q"'):
        save(f"pred/{name}.png", labels(1))
        save(f"gt/{name}.png", labels(2))
    score("pred gt --csv out.csv")
    _, *rows = csv.reader(Path("out.csv").read_text("utf-8").splitlines())
    assert [row[0] for row in rows] == ["'+1", "'-1", "'=1+1", "'@x", "a", "b", "c", 'é, "q"']


def test_table_shows_the_mean_and_the_five_worst(epr, score):
    for i in range(4):
        save(f"pred/{i}.png", labels(20 + i))
        save(f"gt/{i}.png", labels(30 + i))
    report, _ = score("pred gt")
    header, mean, _, _, _, *worst = epr("score pred gt").out.splitlines()
    assert header.split() == ["EPR", "PR", "RPP", "RMM", "RPM", "balanced", "annotators"]
    assert mean.split() == ["mean", "of", "7", "images", *(f"{value:.4f}" for value in report["mean"].values())]
    assert [line.split() for line in worst] == [
        [image["name"], *(f"{image[key]:.4f}" for key in report["mean"]), "1"]
        for image in sorted(report["images"], key=lambda image: image["epr"])[:5]
    ]


@pytest.mark.parametrize("pairs", ["awps", "all"])
def test_the_table_has_the_score_of_one_region(epr, pairs):
    targets = torch.stack([labels(10 + i) for i in range(3)])
    floor = extended_probabilistic_rand(0 * targets, targets, pairs=pairs).item()
    row = epr(f"score pred gt --pairs {pairs}").out.splitlines()[2]
    assert row.split() == ["one", "region", f"{floor:.4f}", f"{(floor + 1) / 2:.4f}", "0.0000"]


def test_several_target_folders_point_to_compare(epr):
    assert "read as annotators. To compare models, run `epr compare" in epr("score pred pred gt").err
    assert not epr("score pred/a.png pred/b.png gt/a.png").err


def test_what_is_missing_is_null_and_left_out_of_the_mean(score):
    save("gt/b.png", torch.full((24, 32), 255))
    report, err = score("pred gt --ignore-index 255 --pairs all --csv out.csv")
    a, b, c = report["images"]
    assert (b["epr"], b["pr"], a["rpp"], a["num_pairs"], report["mean"]["rmm"]) == (None,) * 5
    assert report["mean"]["epr"] == (a["epr"] + c["epr"]) / 2
    assert "Left 1 image out of the mean" in err
    assert Path("out.csv").read_text().splitlines()[2] == "b,,,,,,,1,"


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--window 5", {"window": 5}),
        ("--window 5 12", {"window": (5, 12)}),
        ("--alpha 0.9 --beta 0.3", {"alpha": 0.9, "beta": 0.3}),
        ("--regions connected", {"regions": "connected"}),
        ("--granularity 8 20 --backend torch", {"granularity": (8, 20)}),
        ("--pairs all", {"pairs": "all"}),
        ("--ignore-index -1", {"ignore_index": -1}),
        ("--ignore-index -1,2", {"ignore_index": (-1, 2)}),
        ("--ignore-index 2 -1", {"ignore_index": (-1, 2)}),
        ("--ignore-index=-1 --ignore-index 2", {"ignore_index": (-1, 2)}),
    ],
)
def test_options_before_and_after_the_paths(score, flags, options):
    target = labels(6, 3) - 1
    save("t.npy", target)
    assert expected(labels(0), target).expected != expected(labels(0), target, **options)
    for line in (f"{flags} pred/a.png t.npy", f"pred/a.png t.npy {flags}"):
        assert by_name(score(line)[0]) == {"a": expected(labels(0), target, **options)}


def test_a_folder_named_by_a_number_is_not_an_ignored_label(score, tidy):
    Path("pred").rename("2")
    assert by_name(score("--ignore-index 255 2 gt")[0]) == tidy


def test_several_targets_are_annotators_whatever_their_dtypes(score):
    wide = labels(7, 2) * 70_000
    save("more/a.npy", wide)
    report, err = score("pred gt more")
    assert by_name(report, "annotators") == {"a": 3, "b": 1, "c": 1}
    assert by_name(report)["a"] == expected(labels(0), torch.cat([labels(10)[None], wide]))
    assert "more lacks 2 images, scored with fewer annotators: b, c." in err


def test_bsds_image_100007_at_full_precision(epr, data):
    regions, _ = ndimage.label(io.loadmat(data / "bsds500/ucm2/test/100007.mat")["ucm2"] <= 0.12, np.ones((3, 3)))
    np.save("100007.npy", regions[1::2, 1::2])
    (image,) = json.loads(epr(["score", "100007.npy", data / "bsds500/groundTruth/test", "--json"]).out)["images"]
    assert (f"{image['epr']:.9f}", image["num_pairs"], image["annotators"]) == ("0.771145079", 6_225_219, 5)


def test_a_folder_named_by_a_number_is_not_a_third_size(score):
    Path("pred").rename("2")
    assert by_name(score("--granularity 8 2 2 gt")[0])["a"] == expected(labels(0), labels(10), granularity=(8, 2))


@pytest.mark.parametrize(
    ("flags", "options"),
    [("", {}), ("--pairs all", {"pairs": "all"}), ("--granularity 4 8 20", {"granularity": (4, 8, 20)})],
)
def test_a_folder_of_volumes_of_any_size_and_format(score, flags, options):
    scores = {}
    for depth, extension in enumerate([".tif", ".nii.gz", ".nii", ".npy"], 2):
        pred, target = labels(depth, depth), labels(10 + depth, depth)
        save(f"p/{depth}{extension}", pred)
        save(f"t/{depth}{extension}", target)
        scores[str(depth)] = expected(pred, target, spatial_dims=3, **options)
    report, err = score(f"{flags} p t --spatial-dims 3")
    assert (by_name(report), err) == (scores, "")


def test_a_volume_with_several_annotators(score):
    save("p.npy", labels(0, 5))
    save("t.npy", labels(1, 2, 5))
    [image] = score("p.npy t.npy --spatial-dims 3")[0]["images"]
    assert (image["epr"], image["annotators"]) == (expected(labels(0, 5), labels(1, 2, 5), spatial_dims=3), 2)


def test_images_score_the_same_as_volumes_of_one_slice(score):
    assert score("pred gt --spatial-dims 3")[0]["images"] == score("pred gt")[0]["images"]


def test_the_neurons_at_full_precision(epr, data):
    files = [data / "neurons/agglomerated.tif", data / "neurons/truth.tif"]
    mean = json.loads(epr(["score", *files, "--spatial-dims", 3, "--ignore-index", 0, "--json"]).out)["mean"]
    n00, n01, n10, n11 = 38_907_965, 2_153_408, 1_667_497, 84_528_449
    assert mean["epr"] == pytest.approx((n00 + n11 - n01 - n10) / (n00 + n01 + n10 + n11), abs=1e-9)
    assert mean["balanced_epr"] == pytest.approx(n00 / (n00 + n01) + n11 / (n10 + n11) - 1, abs=1e-9)
