"""The tables that compare scores are what their examples print."""

import runpy
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def printed(name, capsys):
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    return capsys.readouterr().out


def test_the_readmes_rows_on_which_miou_and_epr_disagree(capsys):
    table = printed("beside_miou.py", capsys)
    assert table.count("\n") == 6
    assert table in (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_scores_of_the_nuclei_and_the_neurons(data, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", ["compare_scores.py", str(data), "--images", "1"])
    header, photographs, *others = printed("compare_scores.py", capsys).split("\n\n")
    page = (ROOT / "docs/scores.md").read_text(encoding="utf-8")
    assert [block in page for block in (header, *others)] == [True] * 4
    assert photographs.splitlines()[2].split()[3] == "0.00"  # one region, balanced
