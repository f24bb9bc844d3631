"""A launch, the choice of this back end, and what happens when either fails."""

import sys
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
import torch
import triton

from epr_torch import functional as F
from epr_torch._backends import choice
from epr_torch._backends import triton as kernels
from epr_torch._backends.contract import KernelError
from epr_torch._backends.triton import runtime
from tests import reference
from tests.backends.jobs import labels_of
from tests.conftest import TRITON_DEVICE
from tests.scenes import blobs

DEVICE = torch.empty(0, device=TRITON_DEVICE).device
PRED, TARGET = blobs(8, 9), blobs(1, 8, 9, seed=1)


class Kernel:
    fn = SimpleNamespace(__name__="_some_kernel")

    def __init__(self, run):
        self.run = run

    def __getitem__(self, grid):
        return self.run


def test_a_launch_makes_its_tensors_device_the_current_one(monkeypatch):
    current, launched = [], []

    @contextmanager
    def device_of(tensor):
        current.append(tensor.device)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device_of", device_of)
    runtime.launch(Kernel(lambda *_, **__: launched.extend(current)), 1, torch.empty(1, device="meta"))
    assert launched == [torch.device("meta")]


@pytest.mark.parametrize(("hip", "warp_size"), [(None, 32), ("6.2", 64)])
def test_a_program_has_as_many_threads_on_any_gpu(monkeypatch, hip, warp_size):
    monkeypatch.setattr(torch.version, "hip", hip)
    options = {}
    runtime.launch(Kernel(lambda *_, **given: options.update(given)), 1, torch.empty(1))
    assert options["num_warps"] * warp_size == runtime.THREADS
    assert ("maxnreg" in options) == (hip is None)  # AMD's compiler refuses the option


def test_a_failed_launch_names_its_kernel_and_keeps_its_cause():
    with pytest.raises(KernelError, match="_some_kernel failed: division") as caught:
        runtime.launch(Kernel(lambda *_, **__: 1 / 0), 1, torch.empty(1))
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@contextmanager
def failing(error):
    def run(*_, **__):
        raise error

    with pytest.MonkeyPatch.context() as patch:
        launch = runtime.launch
        patch.setattr(runtime, "launch", lambda kernel, *args, **kwargs: launch(Kernel(run), *args, **kwargs))
        yield


def assert_right_score(**options):
    value = F.extended_probabilistic_rand(PRED.to(DEVICE), TARGET.to(DEVICE), **options)
    assert value.item() == pytest.approx(reference.terms(PRED, TARGET)["epr"])


@contextmanager
def not_installed():
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in sys.modules if name.startswith("epr_torch._backends.triton")]:
            patch.delitem(sys.modules, name)
        patch.setitem(sys.modules, "triton", None)
        yield


@pytest.mark.parametrize(
    ("fault", "reason"),
    [(not_installed, "import of triton"), (lambda: failing(OSError("Python.h")), "Python.h.*C compiler.*headers")],
    ids=["not installed", "no headers"],
)
def test_auto_warns_once_and_falls_back_where_naming_triton_raises(first_use, fault, reason):
    with fault():
        with pytest.warns(RuntimeWarning, match=f'"triton" .*{reason}') as caught:
            assert_right_score(), assert_right_score()
        with pytest.raises(RuntimeError, match=f'backend="triton" cannot run .*{reason}'):
            assert_right_score(backend="triton")
    assert sum("Falling back" in str(warning.message) for warning in caught) == 1
    assert choice.resolve("auto", DEVICE) is not kernels


def test_a_kernel_that_fails_later_falls_back_too(first_use):
    assert choice.resolve("auto", DEVICE) is kernels
    with failing(OSError("ptxas died")), pytest.warns(RuntimeWarning, match="ptxas died"):
        assert_right_score()


@pytest.mark.parametrize("error", [torch.cuda.OutOfMemoryError(), RuntimeError("Triton Error: out of memory")])
def test_running_out_of_memory_is_not_held_against_triton(first_use, error):
    with failing(error), pytest.warns(RuntimeWarning, match="for now") as caught:
        assert_right_score()
    assert "headers" not in str(caught[0].message)
    assert choice.resolve("auto", DEVICE) is kernels


@pytest.mark.parametrize(("version", "usable"), [("3.1.0", False), ("3.2.0", True), ("3.10.0+git1", True)])
def test_a_triton_that_miscompiles_the_loss_is_not_used(first_use, monkeypatch, version, usable):
    monkeypatch.setattr(triton, "__version__", version)
    with nullcontext() if usable else pytest.warns(RuntimeWarning, match=r"3.2 or later.* 3.1.0. Falling"):
        assert (choice.resolve("auto", DEVICE) is kernels) == usable
    with nullcontext() if usable else pytest.raises(RuntimeError, match=r"needs Triton 3.2 or later"):
        choice.resolve("triton", DEVICE)


def test_an_old_gpu_gets_one_short_warning_before_anything_is_compiled(first_use, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: [(6, 1), (7, 0)][device.index])
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    monkeypatch.delattr(runtime, "launch")
    with pytest.warns(RuntimeWarning, match=r"capability 7.0 or more, but this has 6.1. Falling") as caught:
        chosen = [choice.resolve("auto", torch.device("cuda", index)) for index in (0, 0, 1)]
    assert [backend is kernels for backend in chosen] == [False, False, True]
    assert len(caught) == 1


def test_a_compilers_long_message_is_cut_short():
    with failing(RuntimeError("ptxas: error\n" * 1000)), pytest.raises(KernelError, match="ptxas") as caught:
        labels_of(kernels, torch.zeros(1, 2, 1, 1, 1, device=DEVICE), None, False)
    assert len(str(caught.value)) < 250
