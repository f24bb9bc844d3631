"""The BSDS500 benchmark: its cuts against SciPy, its measures against the library's, and the command."""

import json
import shutil
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import io, ndimage, sparse

from epr_torch import functional as F
from epr_torch._bsds.files import Result
from epr_torch._bsds.hierarchy import Hierarchy, even_thresholds
from epr_torch._bsds.measures import measure
from epr_torch._cli import main
from epr_torch._options import parse_options

MEASURES = ("epr", "pri", "voi", "covering")


def scipy_cut(ucm2, threshold):
    return ndimage.label(ucm2 <= threshold, np.ones((3, 3)))[0][1::2, 1::2]


def by_first_pixel(labels):
    _, first, inverse = np.unique(labels.ravel(), return_index=True, return_inverse=True)
    return first[inverse]


def random_contours(kind, rng, height, width):
    ucm2 = rng.random((2 * height + 1, 2 * width + 1)) ** 0.5
    if kind == "ties":  # values on the thresholds themselves
        return np.round(ucm2, 1)
    if kind == "wide":
        return np.where(ucm2 > 0.97, np.inf, 2 * ucm2 - 0.8)
    if kind == "closed":  # pixels are free, and corners as strong as their strongest edge
        ucm2[1::2, 1::2] = ucm2[::2, ::2] = 0
        ucm2[::2, ::2] = ndimage.maximum_filter(ucm2, 3)[::2, ::2]
    return np.asfortranarray(ucm2)


def assert_cuts_equal_scipy(ucm2, thresholds):
    hierarchy = Hierarchy(ucm2, thresholds)
    cuts = [regions[hierarchy.atoms] for regions, repeats in hierarchy.cuts() for _ in range(repeats)]
    for cut, threshold in zip(cuts, thresholds, strict=True):
        np.testing.assert_array_equal(by_first_pixel(cut), by_first_pixel(scipy_cut(ucm2, threshold)))


@pytest.mark.parametrize("kind", ["noise", "ties", "wide", "closed"])
@pytest.mark.parametrize(("count", "trials"), [(1, 10), (9, 20), (255, 1), (300, 1)])
def test_cuts_equal_scipy_on_any_array(kind, count, trials):
    rng = np.random.default_rng(count)
    for _ in range(trials):
        assert_cuts_equal_scipy(random_contours(kind, rng, *rng.integers(1, 14, 2)), even_thresholds(count))


@pytest.mark.parametrize("value", [0.0, 0.5, 1.0])
def test_cuts_of_a_flat_map(value):
    assert_cuts_equal_scipy(np.full((5, 7), value), even_thresholds(9))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_contour_falls_at_its_own_value_and_equal_cuts_come_once(dtype):
    ucm2 = np.zeros((3, 7), dtype)
    ucm2[:, 2], ucm2[:, 4], ucm2[0, 0] = 0.07, 0.57, 0.3
    cuts = [(regions.tolist(), repeats) for regions, repeats in Hierarchy(ucm2, even_thresholds(99)).cuts()]
    assert cuts == [([0, 1, 2], 6), ([0, 0, 1], 50), ([0, 0, 0], 43)]


@pytest.mark.parametrize("kind", ["noise", "closed", "segs"])
@pytest.mark.parametrize(
    "given", [{}, {"ignore_index": (0, 2), "alpha": 0.9, "regions": "connected"}, {"pairs": "all"}], ids=str
)
def test_curves_equal_the_functions_on_each_cut(kind, given, backend, device):
    rng = np.random.default_rng(1)
    ucm2, thresholds = random_contours(kind, rng, 18, 21), even_thresholds(6)
    cuts = np.stack([scipy_cut(ucm2, threshold) for threshold in thresholds])
    target = torch.from_numpy(rng.integers(0, 5, (3, 6, 7)).repeat(3, 1).repeat(3, 2)).to(device)
    result = Result("segs", cuts) if kind == "segs" else Result("ucm2", ucm2)
    curves = measure(result, target, thresholds, parse_options(backend=backend, **given))

    batch = torch.from_numpy(cuts).to(device), target.expand(len(cuts), -1, -1, -1)
    common = {"ignore_index": given.get("ignore_index"), "reduction": "none"}
    expected = (
        F.extended_probabilistic_rand(*batch, **(given | common)),
        F.probabilistic_rand(*batch, pairs="all", **common),
        F.variation_of_information(*batch, **common),
        F.segmentation_covering(*batch, **common),
    )
    for name, values in zip(MEASURES, expected, strict=True):
        np.testing.assert_allclose(getattr(curves, name), values.cpu(), atol=1e-6, err_msg=name)


def cell(*items):
    array = np.empty((1, len(items)), object)
    for i, item in enumerate(items):
        array[0, i] = item
    return array


def segs(*rows):
    return {"segs": cell(*(np.array([row], float) for row in rows))}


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
        io.savemat(f"truth/{name}.mat", {"groundTruth": cell({"Segmentation": np.array([labels], np.uint16)})})

    return save


@pytest.fixture
def bsds(capsys):
    def run(*options, paths=("results", "truth"), status=0):
        assert main(["bsds", *map(str, (*paths, *options)), "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return run


def test_ods_ois_and_best_by_hand(add, bsds):
    add("a", segs([1, 1, 2, 3], [1, 2, 3, 3], [1, 1, 1, 1]))
    add("b", segs([1, 2], [1, 2], [1, 1]), labels=(1, 1))
    report = bsds()
    assert list(report) == ["version", "settings", "errors", "thresholds", *MEASURES]
    assert (report["errors"], report["thresholds"], report["settings"]["format"]) == ([], [1, 2, 3], "segs")
    # In a, PRI is 5/6, 5/6, 1/3, VOI 1/2, 1/2, 1 and 3, 3, 2 of 4 pixels are covered.
    # In b, PRI is 0, 0, 1, VOI 1, 1, 0 and 1, 1, 2 of 2 pixels are covered.
    expected = {
        "pri": {"ods": 2 / 3, "threshold": 3, "ois": 11 / 12, "per_threshold": [5 / 12, 5 / 12, 2 / 3]},
        "voi": {"ods": 1 / 2, "threshold": 3, "ois": 1 / 4, "per_threshold": [3 / 4, 3 / 4, 1 / 2]},
        "covering": {"ods": 4 / 6, "threshold": 1, "ois": 5 / 6, "per_threshold": [4 / 6] * 3, "best": 1},
    }
    for name, figures in expected.items():
        assert report[name] == {field: pytest.approx(value) for field, value in figures.items()}


def test_table_and_plot(add, capsys):
    add("a", walls(0.3, 0.8, 0.1))
    assert main(["bsds", "results/a.mat", "truth/a.mat", "--thresholds", "3", "--plot", "curves.PNG"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "             ODS  threshold     OIS    best",
        "EPR       1.0000        0.5  1.0000",
        "PRI       1.0000        0.5  1.0000",
        "VOI       0.0000        0.5  0.0000",
        "Covering  1.0000        0.5  1.0000  1.0000",
        "",
        "1 image, 3 thresholds",
    ]
    with Image.open("curves.PNG") as picture:
        assert picture.format == "PNG"
        assert np.ptp(np.array(picture)) == 255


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


def assert_as_published(values, published):
    """Within one unit of the last digit. The tables print six significant ones."""
    unit = 10 ** (np.floor(np.log10(published)) - 5)
    np.testing.assert_array_less(np.abs(np.array(values) - published), unit)


def test_published_table_of_the_five_segs(data, bsds):
    root = data / "bsds500"
    report = bsds(paths=(root / "segs/test", root / "groundTruth/test"))
    ours = [report["thresholds"], report["pri"]["per_threshold"], report["voi"]["per_threshold"]]
    assert_as_published(ours, np.loadtxt(root / "published/segs_eval_RI_VOI_thr.txt").T)


def test_published_tables_of_the_test_set_at_four_thresholds(data, bsds):
    root = data / "bsds500"
    report = bsds("--thresholds", 4, paths=(root / "ucm2/test", root / "groundTruth/test"))
    thresholds, pri, voi = np.loadtxt(root / "published/eval_RI_VOI_thr.txt")[19::20].T
    covering = np.loadtxt(root / "published/eval_cover_th.txt")[19::20, 1]
    assert report["thresholds"] == thresholds.tolist()
    assert_as_published([report[name]["per_threshold"] for name in MEASURES[1:]], [pri, voi, covering])
    ods = np.loadtxt(root / "published/eval_cover.txt")[:2]
    assert_as_published([report["covering"]["threshold"], report["covering"]["ods"]], ods)


def test_known_epr_of_a_real_hierarchy(data, bsds, tmp_path):
    shutil.copy(data / "bsds500/ucm2/test/100007.mat", tmp_path)
    report = bsds(paths=(tmp_path, data / "bsds500/groundTruth/test"))
    assert report["epr"]["per_threshold"][report["thresholds"].index(0.12)] == pytest.approx(0.771145079, abs=1e-9)
