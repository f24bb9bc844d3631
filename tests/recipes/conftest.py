"""The recipes of docs/training.md, on the real libraries. `make recipes` installs those and runs this folder."""

import os
import re
from pathlib import Path

import pytest
import torch

from epr_torch import ExtendedProbabilisticRand

os.environ["HF_HUB_OFFLINE"] = "1"

PAGE = Path(__file__).parents[2] / "docs/training.md"
RECIPES = dict(re.findall(r"^```python recipe=(\S+)\n(.*?)^```$", PAGE.read_text(), re.DOTALL | re.MULTILINE))


@pytest.fixture
def recipe():
    """Runs a block of the page, after the page's first imports and the names given. Returns all its names."""

    def run(name, **given):
        names = {"torch": torch, "ExtendedProbabilisticRand": ExtendedProbabilisticRand, **given}
        exec(compile(RECIPES[name], f"{PAGE.name}, {name}", "exec"), names)
        return names

    return run


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)
