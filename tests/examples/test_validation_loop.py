"""The plain training loop of the examples."""

import re
import runpy
import warnings
from pathlib import Path

import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_validation_loop_example_learns(capsys):
    with torch.random.fork_rng(), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        runpy.run_path(str(EXAMPLES / "validation_loop.py"), run_name="__main__")
    rows = [tuple(map(float, row)) for row in re.findall(r"EPR (\S+), mIoU (\S+)", capsys.readouterr().out)]
    assert len(rows) == 4
    assert all(max(first, 0.6) < last <= 1 for first, last in zip(rows[0], rows[-1], strict=True))
