"""Help, wrong calls and start-up."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from epr_torch import _cli
from tests.cli.folders import ENVIRONMENT


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("score pred", "TARGET"),
        ("score pred nowhere", "nowhere: "),
        ("score empty gt", "empty has no label files"),
        ("score pred gt --target-suffix _x", "end in '_x'. It has a.png"),
        ("score pred gt/a.png", "both folders and target files"),
        ("score pred/a.png pred/b.png gt", "both folders and target files"),
        ("score pred gt --alpha nan", "--alpha must be positive"),
        ("score pred gt --window 1", "--window must be a whole number"),
        ("score pred gt --window 5 --pairs all", "--window fixes the pairs, so --pairs"),
        ("score pred gt --beta 0.6", "--beta .* must be smaller"),
        ("score pred gt --granularity 1e300 1", "window"),
        ("score pred gt --ignore-index void", "must be integers"),
        ("score pred gt --ignore-index #fff", "or a colour"),
        ("score pred gt --threshold nan", "finite number"),
        ("score pred gt --spatial-dims 4", "invalid choice"),
        ("score pred gt --granularity 8", "--granularity must be one .height, width"),
        ("score pred gt --granularity 8 8 8", "With --spatial-dims 2, --granularity"),
        ("score pred gt --granularity 8 8 --spatial-dims 3", "depth, height, width"),
        ("score pred gt --max-pixels 0", "positive integer"),
        ("score pred gt --device gpu", "cannot use 'gpu'"),
        ("score pred gt --device cuda:99", "cannot use 'cuda:99'"),
        ("score pred gt --device meta", "cannot use 'meta'"),
        ("score pred gt --csv nowhere/out.csv", "Cannot write nowhere"),
        ("score pred gt --csv gt", "is a folder"),
        ("score pred gt --csv pred/../gt/a.png", "one of the inputs"),
        ("score pred/a.png gt --csv gt/b.png", "one of the inputs"),
        ("explain pred gt -o out.png", "is a folder"),
        ("explain pred/a.png gt -o pred/a.png", "one of the inputs"),
        ("explain pred/a.png gt -o gt/b.png", "one of the inputs"),
        ("explain pred/a.png gt -o out.txt", "picture format"),
        ("demo -o nowhere/out.png", "Cannot write"),
        ("demo -o nowhere/out.html", "Cannot write"),
        ("score pred gt --num-classes 2000000", "--num-classes must be"),
        ("score pred gt --class-names nowhere", "--class-names: nowhere: "),
        ("compare pred gt", "required: --target"),
        ("compare pred/a.png pred/b.png --target gt", "a.png, b.png have no image in common"),
        ("compare pred --target gt -o out.png", "end out.png in .html"),
        ("compare pred --target gt -o nowhere/out.html", "Cannot write"),
        ("compare pred --target gt --csv gt/a.png", "one of the inputs"),
        ("compare pred --target gt --images nowhere -o out.html", "nowhere is not a folder"),
        ("compare pred --target gt --group (", "not a regular expression"),
        ("compare pred --target gt --group .", "needs parentheses"),
        ("compare pred --target gt --group ([ab])", "finds no group in c"),
    ],
)
def test_a_wrong_call_does_no_work(epr, monkeypatch, line, cause):
    Path("empty").mkdir()
    monkeypatch.setattr("epr_torch._cli.work.reading.read_file", lambda *_, **__: pytest.fail("read a file"))
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    out, err = epr(line, 2)
    assert re.search(cause, err)
    assert not out
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


@pytest.mark.parametrize("command", ["demo", "score", "compare", "explain", "bsds"])
def test_help_has_examples_that_parse(epr, command):
    examples = re.findall(rf"^  epr ({command}[^>\n]*)", epr(f"{command} --help").out, re.MULTILINE)
    assert {_cli._parser().parse_args(example.split()).command for example in examples} == {command}


def test_a_window_meant_in_per_cent_warns(score):
    assert score("pred gt --alpha 55")[1].startswith("epr: warning: alpha=55 makes the window")


def test_help_and_wrong_calls_import_nothing_heavy():
    calls = ["--help", "--version", "bsds --help", "score pred", "score pred nowhere", "score pred gt --alpha 0"]
    calls += ["score pred gt --csv gt", "explain pred/a.png gt -o out.txt", "bsds pred nowhere", "demo -o out.txt"]
    calls += ["compare pred --target gt -o out.txt"]
    script = (
        "import sys; from epr_torch._cli import main; codes = [int(main(call.split())) for call in sys.argv[1:]]\n"
        "print(codes, sorted({'torch', 'numpy', 'PIL', 'matplotlib', 'tqdm'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", script, *calls], capture_output=True, text=True, env=ENVIRONMENT)
    assert done.stdout.splitlines()[-1] == "[0, 0, 0, 2, 2, 2, 2, 2, 2, 2, 2] []"
