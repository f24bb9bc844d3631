"""A launch, the first use on a device, and what happens when either fails."""

import sys
import warnings
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import pytest
import torch

from epr_torch import functional as F
from epr_torch._backends import choice
from epr_torch._backends.contract import KernelError
from epr_torch._backends.triton import TritonBackend, runtime, selfcheck
from tests import reference
from tests.conftest import TRITON_DEVICE
from tests.scenes import blobs, scores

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


def test_a_failed_launch_names_its_kernel_and_keeps_its_cause():
    with pytest.raises(KernelError, match="_some_kernel failed: division") as caught:
        runtime.launch(Kernel(lambda *_, **__: 1 / 0), 1, torch.empty(1))
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.fixture
def first_use(monkeypatch):
    """As on a GPU that has not been used yet: "auto" tries Triton."""
    monkeypatch.setitem(choice._FASTEST, DEVICE.type, choice._FASTEST["cuda"])
    monkeypatch.setattr(choice, "_chosen", {})
    monkeypatch.setattr(choice, "_warned", set())


@pytest.fixture
def quick_check(monkeypatch):
    """One launch stands for the self-check."""
    trial = torch.zeros(1, 2, 1, 1, 1, device=DEVICE)
    monkeypatch.setattr(TritonBackend, "check", lambda device: TritonBackend.labels(trial, None, False))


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
def odd_defaults():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "modes",
    [(torch.inference_mode, odd_defaults), (nullcontext, lambda: torch.autocast(DEVICE.type, torch.bfloat16))],
    ids=["inference and other defaults", "training under autocast"],
)
def test_the_self_check_passes_once_inside_the_loss_and_leaves_no_trace(first_use, monkeypatch, modes):
    logits, target = scores(1, 3, 5, 6), blobs(1, 5, 6)
    expected = reference.soft_loss(logits[0].softmax(0), target, ()).item()
    inputs, seed = (logits.to(DEVICE).requires_grad_(), target.to(DEVICE)), torch.get_rng_state()
    with warnings.catch_warnings(), modes[0](), modes[1]():
        warnings.filterwarnings("error", ".*Falling back")
        loss = F.soft_epr_loss(*inputs)
    assert loss.item() == pytest.approx(expected, abs=1e-6)
    assert torch.equal(torch.get_rng_state(), seed)
    monkeypatch.setattr(TritonBackend, "check", None)  # a second one would fail
    assert choice.resolve("auto", DEVICE) is TritonBackend


def test_the_self_check_launches_every_kernel(monkeypatch):
    launched = set()
    monkeypatch.setattr(runtime, "launch", lambda kernel, *_, **__: launched.add(kernel))
    selfcheck._results(TritonBackend, DEVICE)
    modules = [module for name, module in sys.modules.items() if name.startswith("epr_torch._backends.triton.")]
    assert launched == {value for m in modules for name, value in vars(m).items() if name.endswith("_kernel")}


@pytest.mark.parametrize(
    "name", ["labels", "boxes", "table", "terms", "scores", "overlap", "gradient", "loss", "scaled gradient"]
)
def test_the_self_check_sees_one_wrong_value(monkeypatch, name):
    right = selfcheck._results(selfcheck.PortableBackend, torch.device("cpu"))
    wrong = right[name].clone()
    wrong[(-1,) * wrong.ndim] += torch.nan if wrong.is_floating_point() else 1
    answers = iter([right, right | {name: wrong}])
    monkeypatch.setattr(selfcheck, "_results", lambda *_: next(answers))
    with pytest.raises(RuntimeError, match=f"disagree .* on the {name} of"):
        TritonBackend.check(DEVICE)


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
    assert choice.resolve("auto", DEVICE) is not TritonBackend


def test_a_kernel_that_fails_after_the_self_check_falls_back_too(first_use, quick_check):
    assert choice.resolve("auto", DEVICE) is TritonBackend
    with failing(OSError("ptxas died")), pytest.warns(RuntimeWarning, match="ptxas died"):
        assert_right_score()


@pytest.mark.parametrize("error", [torch.cuda.OutOfMemoryError(), RuntimeError("Triton Error: out of memory")])
def test_running_out_of_memory_is_not_held_against_triton(first_use, quick_check, error):
    with failing(error), pytest.warns(RuntimeWarning, match="for now") as caught:
        assert_right_score()
    assert "headers" not in str(caught[0].message)
    assert choice.resolve("auto", DEVICE) is TritonBackend


def test_a_first_use_during_a_capture_says_so_and_is_not_held_against_triton(first_use, quick_check, monkeypatch):
    with monkeypatch.context() as patch, failing(RuntimeError("operation not permitted when stream is capturing")):
        patch.setattr(choice, "capturing", lambda device: True)
        with pytest.raises(RuntimeError, match="once before the capture"):
            assert_right_score()
    assert choice.resolve("auto", DEVICE) is TritonBackend
