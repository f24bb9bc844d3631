import sys

import numpy as np
import pytest
from PIL import Image
from scipy import io, sparse

from epr_torch._bsds.plot import plot_curves
from epr_torch._bsds.summary import Summary
from epr_torch._cli import main
from tests.bsds.contours import MEASURES
from tests.io.files import cell


def segs(*rows):
    return {"segs": cell([np.array([row], float) for row in rows])}


def walls(*strengths):
    """The ucm2 of one row of pixels, with these contours between them."""
    ucm2 = np.zeros((3, 2 * len(strengths) + 3))
    ucm2[:, 2:-1:2] = strengths
    return {"ucm2": ucm2}


@pytest.fixture
def add(tmp_path, monkeypatch):
    """Save an image's result under results/, and its one row of labels under truth/."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "results").mkdir()
    (tmp_path / "truth").mkdir()

    def save(name, result, labels=(1, 1, 2, 2)):
        io.savemat(f"results/{name}.mat", result)
        io.savemat(f"truth/{name}.mat", {"groundTruth": cell([{"Segmentation": np.array([labels], np.uint16)}])})

    return save


def test_the_report_has_its_keys(add, bsds):
    add("a", segs([1, 1, 2, 3], [1, 2, 3, 3]))
    report = bsds()
    assert list(report) == ["version", "settings", "errors", "thresholds", *MEASURES]
    assert (report["errors"], report["thresholds"], report["settings"]["format"]) == ([], [1, 2], "segs")


def test_the_table(add, capsys):
    # At 0.25 the regions are 1, 2, 3, 3: one of the two pairs that belong together is split.
    add("a", walls(0.3, 0.3, 0.1))
    assert main(["bsds", "results/a.mat", "truth/a.mat", "--thresholds", "3", "--pairs", "all"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "                 ODS  threshold     OIS    best",
        "EPR           0.6667       0.25  0.6667",
        "Balanced EPR  0.5000       0.25  0.5000",
        "PRI           0.8333       0.25  0.8333",
        "VOI           0.5000       0.25  0.5000",
        "Covering      0.7500       0.25  0.7500  0.7500",
        "",
        "1 image, 3 thresholds",
    ]


def test_the_plot_shows_the_report(add, bsds):
    add("a", walls(0.3, 0.8, 0.1))
    report = bsds("--thresholds", 3, "--plot", "curves.PNG")
    summaries = {name: Summary(**report[name]) for name in MEASURES}
    plot_curves(summaries, report["thresholds"], "ucm2").savefig("expected.png", dpi=110)
    with Image.open("curves.PNG") as drawn, Image.open("expected.png") as expected:
        np.testing.assert_array_equal(drawn, expected)


def test_ods_ois_and_best_by_hand(add, bsds):
    add("a", segs([1, 1, 2, 3], [1, 2, 3, 3], [1, 1, 1, 1]))
    add("b", segs([1, 2], [1, 2], [1, 1]), labels=(1, 1))
    report = bsds()
    # In a, PRI is 5/6, 5/6, 1/3, VOI 1/2, 1/2, 1 and 3, 3, 2 of 4 pixels are covered.
    # In b, PRI is 0, 0, 1, VOI 1, 1, 0 and 1, 1, 2 of 2 pixels are covered.
    expected = {
        "pri": {"ods": 2 / 3, "threshold": 3, "ois": 11 / 12, "per_threshold": [5 / 12, 5 / 12, 2 / 3]},
        "voi": {"ods": 1 / 2, "threshold": 3, "ois": 1 / 4, "per_threshold": [3 / 4, 3 / 4, 1 / 2]},
        "covering": {"ods": 4 / 6, "threshold": 1, "ois": 5 / 6, "per_threshold": [4 / 6] * 3, "best": 1},
    }
    for name, figures in expected.items():
        assert report[name] == {field: pytest.approx(value) for field, value in figures.items()}


def test_segs_may_be_a_plain_array_and_go_before_a_ucm2(add, bsds):
    add("a", {"segs": np.array([[[1, 1, 2, 2]], [[1, 1, 1, 1]]])} | walls(0.1, 0.1, 0.1))
    assert bsds()["voi"]["per_threshold"] == [0, 1]


@pytest.mark.parametrize(
    ("result", "message"),
    [
        ({"labels": np.ones((1, 4))}, "neither ucm2 nor segs"),
        ({"ucm2": np.zeros((1, 4))}, "double-size map, (3, 9)"),
        ({"ucm2": np.zeros((3, 9, 2))}, "not a matrix of real numbers"),
        ({"ucm2": sparse.csc_matrix((3, 9))}, "not a matrix of real numbers"),
        ({"ucm2": "text"}, "not a matrix of real numbers"),
        (walls(0.1, np.nan, 0.1), "without NaN"),
        (segs(), "segs of shapes []"),
        (segs([1, 1, 2, 2], [1, 1]), "of one size"),
        (segs([1, 1, 2]), "the ground truth has (1, 4)"),
        (segs([1, 1, 2, 2.5]), "fractional"),
        ({"segs": {"labels": np.ones((1, 4))}}, "Save a cell array"),
        (segs([1, 1, 2, 2]), "segs with 1 segmentation, which cannot be averaged with a ucm2 (2 files)"),
    ],
)
def test_a_bad_result_is_named_and_the_rest_scored(add, bsds, result, message):
    add("b", walls(0.3, 0.8, 0.1))
    add("c", walls(0.6, 0.2, 0.4))
    expected = bsds("--thresholds", 4)
    add("a", result)
    report = bsds("--thresholds", 4, status=1)
    [error] = report["errors"]
    assert error["name"] == "a"
    assert message in error["message"]
    assert report | {"errors": []} == expected


def test_truncated_unmatched_and_foreign_files(add, bsds, tmp_path):
    for name in "abcd":
        add(name, walls(0.3, 0.8, 0.1))
    (tmp_path / "results/a.mat").write_bytes((tmp_path / "results/a.mat").read_bytes()[:200])
    (tmp_path / "truth/b.mat").unlink()
    (tmp_path / "results/c.mat").rename("results/c.png")
    report = bsds(status=1)
    for error, words in zip(report["errors"], ("truncated", "has no target", "epr score"), strict=True):
        assert words in error["message"]
    assert (report["settings"]["images"], report["pri"]["ods"], report["pri"]["threshold"]) == (1, 1, 0.3)


def test_differing_numbers_of_segs(add, bsds):
    add("a", segs([1, 1, 2, 2], [1, 1, 1, 1]))
    add("b", segs([1, 1, 1, 1]))
    report = bsds(status=1)
    assert [error["name"] for error in report["errors"]] == ["b"]
    assert report["voi"]["per_threshold"] == [0, 1]


def test_swapped_folders_score_nothing(add, bsds, tmp_path):
    add("a", walls(0.3, 0.8, 0.1))
    report = bsds("--plot", "curves.png", paths=("truth", "results"), status=1)
    assert "Give the results first" in report["errors"][0]["message"]
    assert report["covering"] == {"ods": None, "threshold": None, "ois": None, "per_threshold": [], "best": None}
    assert not (tmp_path / "curves.png").exists()


def test_an_image_without_labels_is_left_out(add, bsds):
    add("a", walls(0.3, 0.8, 0.1), labels=(9, 9, 9, 9))
    report = bsds("--ignore-index", 9, "--thresholds", 1)
    assert report["epr"] == {"ods": None, "threshold": None, "ois": None, "per_threshold": [None]}
    add("b", walls(0.6, 0.2, 0.4))
    both, alone = bsds("--ignore-index", 9), bsds(paths=("results/b.mat", "truth"))
    assert [both[name] for name in MEASURES] == [alone[name] for name in MEASURES]


@pytest.mark.parametrize(
    ("result", "options", "words"),
    [
        (walls(30, 255, 10), [], "scale the maps to [0, 1]"),
        (segs([1, 1, 2, 2]), ["--thresholds", "5"], "no effect on segs"),
        (walls(0.3, 0.8, 0.1), ["--ignore-index", "255"], "matches no pixel"),
        (walls(0.3, 0.8, 0.1), ["--ignore-index", "1,2"], "no pair of labelled pixels"),
    ],
)
def test_warnings(add, capsys, result, options, words):
    add("a", result)
    assert main(["bsds", "results", "truth", *options]) == 0
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--thresholds", "0"], "positive integer"),
        (["--thresholds", "10001"], "at most 10000"),
        (["--beta", "0.9"], "--beta"),
        (["--plot", "curves.txt"], ".png"),
        (["--plot", "missing/curves.png"], "Cannot write"),
    ],
)
def test_wrong_calls(add, capsys, options, words):
    add("a", walls(0.3, 0.8, 0.1))
    assert main(["bsds", "results", "truth", *options]) == 2
    output = capsys.readouterr()
    assert words in output.err
    assert not output.out


def test_plot_without_matplotlib(add, capsys, monkeypatch):
    add("a", walls(0.3, 0.8, 0.1))
    monkeypatch.delitem(sys.modules, "epr_torch.plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["bsds", "results", "truth", "--plot", "curves.png"]) == 2
    assert "pip install matplotlib" in capsys.readouterr().err
