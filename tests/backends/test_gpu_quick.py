"""The report of `make gpu-quick`, on the CPU and with a clock that only counts."""

from itertools import count
from types import SimpleNamespace

import pytest
import torch

from benchmarks import gpu_quick, harness


@pytest.fixture
def report(monkeypatch, capsys):
    monkeypatch.setattr(harness, "time", SimpleNamespace(perf_counter=count().__next__))
    monkeypatch.setattr(gpu_quick.metadata, "packages_distributions", dict)  # which reads every package's files

    def report(backend):
        status = gpu_quick.main(f"--device cpu --backend {backend} --images 1 --size 8 --rounds 1".split())
        return status, capsys.readouterr().out

    return report


def test_it_is_one_block_with_the_versions_and_every_call(report):
    status, text = report("torch")
    assert (status, text.count("| agrees |")) == (0, 10)
    assert text.startswith("```text\n")
    assert text.endswith("|\n```\n")
    assert f"torch {torch.__version__}" in text


@pytest.mark.parametrize(
    ("result", "verdict"),
    [
        (lambda backend: (torch.tensor(1 + 1e-6 * (backend != "torch")),), "DIFFERS"),
        (lambda backend: (torch.ones(()), torch.tensor([1, 1e-3 * (backend != "torch")])), "DIFFERS"),
        (lambda backend: (torch.tensor([2**40 + (backend != "torch")]),), "DIFFERS"),
        (lambda backend: (torch.rand(9),), "NOT REPEATABLE"),
        (lambda backend: 1 / 0, "FAILS: ZeroDivisionError"),
    ],
)
def test_a_fault_is_named_and_the_other_calls_still_run(report, monkeypatch, result, verdict):
    monkeypatch.setattr(gpu_quick, "calls", lambda *_: {"bad": result, "good": lambda backend: (torch.ones(()),)})
    status, text = report("other")
    assert status == 1
    assert f"| bad | {verdict}" in text
    assert "| good | agrees" in text
