import pytest

from epr_torch._bsds.plot import plot_curves
from epr_torch._bsds.summary import Summary

SUMMARIES = {"balanced_epr": Summary(0.6, 0.5, 0.7, [0.4, 0.6, 0.1]), "voi": Summary(1.5, 0.75, 1.25, [3, 2, 1.5])}
THRESHOLDS = [0.25, 0.5, 0.75]


@pytest.fixture(scope="module")
def panels():
    return plot_curves(SUMMARIES, THRESHOLDS, "ucm2").axes


def test_each_panel_draws_its_curve_its_ods_and_its_ois(panels):
    for axes, summary in zip(panels, SUMMARIES.values(), strict=True):
        curve, ods, ois = (line.get_xydata() for line in axes.lines)
        assert curve.T.tolist() == [THRESHOLDS, summary.per_threshold]
        assert ods.tolist() == [[summary.threshold, summary.ods]]
        assert ois[:, 1].tolist() == [summary.ois] * 2


def test_each_panel_names_its_measure_and_figures(panels):
    assert [[axes.get_title(), *(text.get_text() for text in axes.get_legend().texts)] for axes in panels] == [
        ["Balanced EPR", "ODS 0.6000 at 0.5", "OIS 0.7000"],
        ["VOI (lower is better)", "ODS 1.5000 at 0.75", "OIS 1.2500"],
    ]
