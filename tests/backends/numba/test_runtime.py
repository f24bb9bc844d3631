"""Other platforms, the cache on disk, and kernels that do not build."""

import json
import os
import pickle
import platform
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
import torch

import epr_torch
from epr_torch import functional as F
from epr_torch._backends import choice
from epr_torch._backends.numba import counts, relabel, runtime, simd
from tests import reference
from tests.backends.test_backends import everything
from tests.scenes import blobs, scores

SCRIPT = """
import json, sys, torch, epr_torch, epr_torch.functional as F
logits, target = torch.load(sys.argv[1])
options = {"backend": "numba", "ignore_index": 0}
values = [
    F.extended_probabilistic_rand(logits, target, **options),
    F.epr_terms(logits.to(memory_format=torch.channels_last), target, regions="connected", **options).rpp[0],
    F.segmentation_covering(logits, target, **options),
    epr_torch.SoftEPRLoss(**options)(logits, target),
]
from epr_torch._backends.numba import counts
print(json.dumps([epr_torch.__file__, list(map(float, values)), counts.table.compiled.stats.cache_path]))
"""


def test_a_read_only_install_on_a_generic_cpu(tmp_path):
    # Files in place of the cache folders stop even root from writing there.
    package, blocked = tmp_path / "site/epr_torch", tmp_path / "blocked"
    shutil.copytree(Path(epr_torch.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "_backends/numba/__pycache__").touch()
    blocked.touch()
    logits, target = scores(1, 7, 6, 150).half(), blobs(1, 2, 6, 150, seed=1)
    torch.save((logits, target), tmp_path / "inputs.pt")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(blocked), "XDG_CACHE_HOME": str(blocked), "NUMBA_CPU_NAME": "generic"}
    if platform.machine() == "x86_64":
        # The vector width that this machine does not use, on plain SSE: the second feature takes the first away.
        environment["NUMBA_CPU_FEATURES"] = "" if simd.VECTOR_BYTES == 64 else "+avx512bw,-sse3"
    command = [sys.executable, "-c", SCRIPT, tmp_path / "inputs.pt"]
    file, values, cache = json.loads(subprocess.check_output(command, cwd=package.parent, env=environment))
    assert (Path(file).parent, cache) == (package, None)
    given = logits[0].argmax(0), target[0], (0,)
    expected = [
        reference.terms(*given)["epr"],
        reference.terms(*given, regions="connected")["rpp"],
        reference.covering(*given),
        reference.soft_loss(logits[0].float().softmax(0), *given[1:]).item(),
    ]
    assert values == pytest.approx(expected, abs=1e-6)


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    """Calls a small kernel as a new process would, and tells whether it came from the cache in `tmp_path`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    (tmp_path / "source.py").write_text("def double(x):\n    return 2 * x\n")

    def was_cached():
        kernel = runtime.kernel(runpy.run_path(tmp_path / "source.py", run_name=__name__)["double"])
        assert kernel(21) == 42
        return bool(kernel.compiled.stats.cache_hits)

    return was_cached


def test_a_later_process_loads_what_the_first_compiled(new_process):
    assert [new_process(), new_process()] == [False, True]


@pytest.mark.parametrize(
    "kernel", [counts.agreement, counts.table, counts.terms], ids=["agreement", "table", "terms"]
)
def test_a_closure_has_the_same_key_in_every_process(kernel):
    # The cache's key holds the closure's pickle. One by name is the same everywhere, and one by value never is.
    (cell,) = kernel.compiled.py_func.__closure__
    assert pickle.loads(pickle.dumps(cell.cell_contents)) is cell.cell_contents


DAMAGES = {
    "empty": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "zeros": lambda data: bytes(len(data)),
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_file_in_the_cache_is_replaced(new_process, tmp_path, suffix, damage):
    new_process()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGES[damage](file.read_bytes()))
    assert [new_process(), new_process()] == [False, True]


def test_a_cache_beyond_repair_is_left_alone(new_process, tmp_path):
    new_process()
    (file,) = tmp_path.rglob("*.nbi")
    file.unlink()
    file.mkdir()
    assert not new_process()


def test_an_error_from_outside_is_not_taken_for_a_failed_build():
    def add_one(counter):
        counter[0] += 1

    kernel, counter = runtime.kernel(add_one), np.zeros(1)
    kernel(counter)
    compiled = kernel.compiled

    def interrupted(*args):
        compiled(*args)
        raise TimeoutError  # as an alarm's handler does once the kernel returns

    interrupted.signatures = compiled.signatures
    kernel.compiled = interrupted
    with pytest.raises(TimeoutError):
        kernel(counter)
    assert counter == 2


def test_a_kernel_that_fails_to_build_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setattr(relabel, "_relabel_bytes", runtime.kernel(lambda labels, indices: labels.missing))
    monkeypatch.setattr(choice, "_chosen", {})
    monkeypatch.setattr(choice, "_warned", set())
    pred, target = blobs(8, 9), blobs(1, 8, 9, seed=1)
    with pytest.warns(RuntimeWarning, match="a kernel failed to build") as warnings:
        values = [F.extended_probabilistic_rand(pred, target).item() for _ in range(2)]
    assert len(warnings) == 1
    assert values == pytest.approx([reference.terms(pred, target)["epr"]] * 2)
    with pytest.raises(RuntimeError, match=r'backend="numba" cannot run.*TypingError'):
        F.extended_probabilistic_rand(pred, target, backend="numba")


class NumPyOnWindows:
    """NumPy before version 2 on Windows, where Python's integers become int32."""

    def __getattr__(self, name):
        position = {"array": 1, "asarray": 1, "full": 2, "arange": 3}.get(name)

        def narrow(*args, **kwargs):
            result = getattr(np, name)(*args, **kwargs)
            left_open = len(args) <= position and "dtype" not in kwargs and not isinstance(args[-1], np.ndarray)
            return result.astype(np.int32) if left_open and result.dtype == np.int64 else result

        return narrow if position else getattr(np, name)


def test_a_default_integer_of_32_bits_changes_nothing(monkeypatch):
    preds, target, logits = blobs(1, 300, 310), blobs(1, 2, 300, 310, seed=1), scores(1, 3, 300, 310)

    def results():
        return [
            *everything(preds, target, logits, regions="connected", ignore_index=2**40),
            *F.voi_terms(logits, target),
            F.pair_confusion(preds, target),
            F.pair_confusion(preds, target, pairs="all"),
            F.soft_epr_loss(logits, target, pairs="all"),
        ]

    expected = results()
    for name, module in list(sys.modules.items()):
        if name.startswith("epr_torch") and vars(module).get("np") is np:
            monkeypatch.setattr(module, "np", NumPyOnWindows())
    torch.testing.assert_close(results(), expected, rtol=0, atol=0)
