import json

import pytest

from epr_torch import _cli
from tests.cli.folders import expected, labels, save


@pytest.fixture(autouse=True)
def tidy(tmp_path, monkeypatch):
    """Images a, b and c in the folders pred and gt. Gives their scores."""
    monkeypatch.chdir(tmp_path)
    for i, name in enumerate("abc"):
        save(f"pred/{name}.png", labels(i))
        save(f"gt/{name}.png", labels(10 + i))
    return {name: expected(labels(i), labels(10 + i)) for i, name in enumerate("abc")}


@pytest.fixture
def epr(capsys):
    def run(line, status=0):
        returned = _cli.main(line.split() if isinstance(line, str) else list(map(str, line)))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.fixture
def score(epr):
    def run(line, status=0):
        out, err = epr(f"score {line} --json", status)
        return json.loads(out, parse_constant=pytest.fail), err

    return run
