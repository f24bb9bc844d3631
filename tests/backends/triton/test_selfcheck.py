"""The trial of each binary on its first use. `test_compile.py` shows that a trial reaches the call's binaries."""

import sys
from contextlib import contextmanager, nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot

from epr_torch import functional as F
from epr_torch._backends import choice, portable
from epr_torch._backends import triton as kernels
from epr_torch._backends.contract import ClassScores, KernelError
from epr_torch._backends.triton import classes, runtime, samples, selfcheck, soft
from epr_torch._options import Options
from tests.backends.jobs import labels_of, request
from tests.conftest import TRITON_DEVICE
from tests.scenes import blobs, scores

DEVICE = torch.empty(0, device=TRITON_DEVICE).device
TARGET = blobs(1, 5, 6).to(DEVICE)


@pytest.fixture(autouse=True)
def trials(monkeypatch, first_use):
    """The jobs that have been compared. Here the interpreter, like the compiler, names a binary."""
    compared, compare = [], selfcheck._compare
    monkeypatch.setattr(selfcheck, "_passed", set())
    monkeypatch.setattr(selfcheck, "_compare", lambda name, *sides: (compared.append(name), compare(name, *sides)))
    if runtime.INTERPRETED:
        from triton.runtime.interpreter import InterpretedFunction

        def run(kernel, *arguments, original=InterpretedFunction.run, **named):
            original(kernel, *arguments, **named)
            # On a GPU these do not follow the input.
            blocks = "PIXELS", "ROWS", "COLUMNS", "OFFSETS", "BLOCK", "IMAGES", "SLOTS", "CLASSES"
            constants = [(name, value) for name, value in named.items() if name.isupper() and name not in blocks]
            return kernel.fn.__name__, *(getattr(value, "dtype", value is None) for value in arguments), *constants

        monkeypatch.setattr(InterpretedFunction, "run", run)
    return compared


def loss(classes, target=TARGET, **options):
    return F.soft_epr_loss(scores(len(target), classes, *target.shape[1:]).to(DEVICE), target, **options).item()


def test_a_binary_that_is_wrong_only_from_5_classes_on_is_caught(monkeypatch, trials):
    def miscompiled(kernel, programs, *arguments, launch=runtime.launch, **constants):
        # One group holds four classes.
        if kernel is soft._gradient_kernel and constants["HEAD"] + constants["TAIL"] > 1:
            arguments[0][:, 1] = 0
        launch(kernel, programs, *arguments, **constants)

    monkeypatch.setattr(runtime, "launch", miscompiled)
    assert loss(4) == pytest.approx(loss(4, backend="torch"))
    assert choice.resolve("auto", DEVICE) is kernels
    with pytest.raises(RuntimeError, match=r'backend="triton" .* `soft_loss` disagree'):
        loss(5, backend="triton")
    with pytest.warns(RuntimeWarning, match=r"disagree .* test input\. Falling back"):
        assert loss(5) == loss(5, backend="torch")
    assert trials == ["soft_loss"] * 3


@pytest.mark.parametrize(("noise", "signal"), [(1e-3, 0), (1, 15)], ids=["logits near 0", "a loss near 0"])
def test_a_right_loss_whose_terms_cancel_is_accepted(trials, noise, signal):
    labels = blobs(3, 1, 5, 6)
    logits = noise * scores(3, 4, 1, 5, 6) + signal * one_hot(labels).movedim(-1, 1)
    target = [image.repeat(k, 1, 1, 1) for image, k in zip(labels.to(DEVICE), (1, 2, 1), strict=True)]
    kernels.soft_loss(request(logits.to(DEVICE), target, window=5, balanced=True))
    # No tiny image has two annotators, so the second trial is on the call's own input.
    assert trials == ["soft_loss"] * 2


@pytest.mark.parametrize("options", [{}, {"window": 5, "balanced": True}, {"pairs": "all"}], ids=str)
@pytest.mark.parametrize("classes", [1, 150])
def test_the_trial_of_the_loss_has_room_for_rounding_and_none_for_a_fault(monkeypatch, options, classes):
    tiny = samples.loss(request(scores(1, classes, 1, 5, 6), TARGET[:, None, None], **options))
    expected = portable.soft_loss(tiny)
    exact = portable.soft_loss(replace(tiny, preds=tiny.preds.double()))
    with monkeypatch.context() as patch:
        patch.setattr(selfcheck, "_TOLERANCE", selfcheck._TOLERANCE / 10)
        selfcheck._compare("soft_loss", exact, expected)

    def faulty(sums, *others, from_sums=portable.loss.from_sums):
        return from_sums(sums._replace(overlap=1.01 * sums.overlap), *others)

    monkeypatch.setattr(portable.loss, "from_sums", faulty)
    gradient = expected.gradient.clone()
    gradient[:, -1] *= 1.01
    for wrong in (portable.soft_loss(tiny), expected._replace(gradient=gradient)):
        with pytest.raises(KernelError, match="disagree"):
            selfcheck._compare("soft_loss", wrong, expected)


@pytest.mark.parametrize("fault", ["a signed byte", "no flag"])
def test_a_wrong_count_of_the_classes_is_caught_where_the_call_itself_is_right(monkeypatch, fault):
    def miscompiled(kernel, programs, *arguments, launch=runtime.launch, **constants):
        if kernel is classes._class_kernel and fault == "a signed byte":
            arguments = *arguments[:3], arguments[3].view(torch.int8), *arguments[4:]
        launch(kernel, programs, *arguments, **constants)
        if kernel is classes._class_kernel and fault == "no flag":
            arguments[2].zero_()

    monkeypatch.setattr(runtime, "launch", miscompiled)
    with pytest.raises(RuntimeError, match="`count_classes` disagree"):
        F.class_confusion(TARGET, TARGET.byte(), 4, backend="triton")


@contextmanager
def odd_defaults():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"), torch.inference_mode():
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("mode", "pairs"),
    [(odd_defaults, "awps"), (odd_defaults, "all"), (lambda: torch.autocast(DEVICE.type, torch.bfloat16), "all")],
    ids=["other defaults", "other defaults, all pairs", "autocast"],
)
def test_a_trial_happens_once_and_leaves_no_trace(trials, mode, pairs):
    logits, seed = scores(1, 3, 5, 6).to(DEVICE), torch.get_rng_state()
    with mode():
        value = F.soft_epr_loss(logits, TARGET, pairs=pairs, backend="triton")
    assert value.item() == pytest.approx(loss(3, pairs=pairs, backend="torch"))
    assert torch.equal(torch.get_rng_state(), seed)
    loss(3, blobs(2, 4, 7).to(DEVICE), pairs=pairs, backend="triton")
    assert trials == ["soft_loss"]


def test_every_kernel_is_launched_where_a_trial_follows(monkeypatch):
    launched = set()

    def launch(kernel, *_, **__):
        assert runtime._binaries.get() is not None
        launched.add(kernel)

    monkeypatch.setattr(runtime, "launch", launch)
    logits = scores(1, 3, 5, 6).to(DEVICE).requires_grad_()
    for function in (F.extended_probabilistic_rand, F.adjusted_rand, F.variation_of_information):
        function(logits, TARGET, backend="triton")
    F.class_confusion(logits, TARGET, 4, backend="triton", validate_args=False)
    for pairs in ("awps", "all"):
        F.soft_epr_loss(logits, TARGET, pairs=pairs, backend="triton").backward()
    modules = [module for name, module in sys.modules.items() if name.startswith("epr_torch._backends.triton.")]
    assert launched == {value for m in modules for name, value in vars(m).items() if name.endswith("_kernel")}


def test_a_binary_that_no_tiny_input_selects_is_compared_on_the_calls_own(trials):
    # So many annotators, with so many offsets, need wider counters.
    target = blobs(1, 9, 1, 64, 64, labels=50, noise=0).to(DEVICE)
    kernels.count_table(request(target[:, 0], target, alpha=0.01, beta=0.0001))
    assert trials == ["count_table"] * 2


RIGHT = [torch.tensor([2**40, 1]), (torch.tensor([0.5, 9.0, torch.nan]), None), [np.arange(3), 7]]


@pytest.mark.parametrize(
    ("place", "wrong"),
    [
        (0, torch.tensor([2**40 + 1, 1])),
        (0, torch.tensor([[2**40, 1]])),
        (1, (torch.tensor([0.51, 9.0, torch.nan]), None)),
        (1, (torch.tensor([torch.nan, 9.0, torch.nan]), None)),
        (2, [np.arange(3) % 2, 7]),
        (2, [np.arange(3), 8]),
        (2, [np.arange(3)]),
    ],
)
def test_one_wrong_value_of_any_kind_is_seen(place, wrong):
    selfcheck._compare("method", RIGHT, RIGHT)
    with pytest.raises(KernelError, match="`method` disagree"):
        selfcheck._compare("method", [*RIGHT[:place], wrong, *RIGHT[place + 1 :]], RIGHT)


@pytest.mark.parametrize("warmed_up", [False, True])
def test_a_capture_needs_a_call_before_it(monkeypatch, warmed_up):
    logits = scores(1, 3, 1, 2, 2).to(DEVICE)
    if warmed_up:
        labels_of(kernels, logits)
    for module in (choice, selfcheck):
        monkeypatch.setattr(module, "capturing", lambda device: True)
    with nullcontext() if warmed_up else pytest.raises(RuntimeError, match="once before the capture"):
        choice.run(portable.predict_labels, ClassScores(logits, Options()))
    assert choice.resolve("auto", DEVICE) is kernels
