import json

import pytest

from epr_torch._cli import main


@pytest.fixture
def bsds(capsys):
    def run(*options, paths=("results", "truth"), status=0):
        assert main(["bsds", *map(str, (*paths, *options)), "--json"]) == status
        return json.loads(capsys.readouterr().out)

    return run
