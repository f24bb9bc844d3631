import shutil

import numpy as np
import pytest

from tests.bsds.contours import MEASURES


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
    assert_as_published([report[name]["per_threshold"] for name in MEASURES[2:]], [pri, voi, covering])
    ods = np.loadtxt(root / "published/eval_cover.txt")[:2]
    assert_as_published([report["covering"]["threshold"], report["covering"]["ods"]], ods)


def test_known_epr_of_a_real_hierarchy(data, bsds, tmp_path):
    shutil.copy(data / "bsds500/ucm2/test/100007.mat", tmp_path)
    report = bsds(paths=(tmp_path, data / "bsds500/groundTruth/test"))
    scores = [report[name]["per_threshold"][report["thresholds"].index(0.12)] for name in MEASURES[:2]]
    assert scores == pytest.approx([0.771145079, 0.765589581], abs=1e-9)
