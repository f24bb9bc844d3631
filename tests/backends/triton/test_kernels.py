"""What is particular to the Triton back end. The shared tests run its kernels too."""

import sys
import warnings
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
import torch

from epr_torch import _backends
from epr_torch import functional as F
from epr_torch._awps.pairs import Grid
from epr_torch._backends.choice import resolve
from epr_torch._backends.portable import PortableBackend
from epr_torch._backends.triton import TritonBackend, boxes, counts, runtime, soft
from tests import reference
from tests.conftest import TRITON_DEVICE
from tests.scenes import blobs, scores

DEVICE = torch.empty(0, device=TRITON_DEVICE).device


@pytest.fixture
def checked_memory(monkeypatch):
    """Fails on an access outside a launch's tensors, which the interpreter would let pass."""
    if not runtime.INTERPRETED:
        yield
        return
    from triton.runtime.interpreter import interpreter_builder

    spans, accesses, launch = [], [], runtime.launch

    def recording(kernel, programs, *arguments, **constants):
        tensors = [value for value in arguments if isinstance(value, torch.Tensor)]
        spans[:] = [(tensor.data_ptr(), tensor[(-1,) * tensor.ndim].data_ptr()) for tensor in tensors]
        launch(kernel, programs, *arguments, **constants)

    def guard(name, pointers_at, mask_at):
        access = getattr(interpreter_builder, name)

        def guarded(*arguments):
            addresses = arguments[pointers_at].data
            addresses = addresses if mask_at is None else addresses[arguments[mask_at].data]
            # All of one access lies in one tensor.
            if addresses.size:
                assert any(low <= addresses.min() and addresses.max() <= high for low, high in spans), name
                accesses.append(name)
            return access(*arguments)

        monkeypatch.setattr(interpreter_builder, name, guarded)

    monkeypatch.setattr(runtime, "launch", recording)
    guard("create_masked_load", 0, 1)
    guard("create_masked_store", 0, 2)
    guard("create_atomic_rmw", 1, 3)
    guard("create_atomic_cas", 0, None)
    yield
    assert accesses


def assert_as_portable(preds, target, logits, grids, ignore=(), from_logits=True):
    def results(backend, device):
        bound = backend(target.to(device), ignore)
        sums = bound.soft_sums(logits.to(device), grids.__getitem__, from_logits, True)
        integers = (
            bound.region_sums(),
            bound.count_terms(preds.to(device), grids.__getitem__),
            sums.weight,
            sums.votes,
        )
        return [value.cpu() for value in (*integers, sums.overlap.float(), sums.gradient)]

    torch.testing.assert_close(results(TritonBackend, DEVICE), results(PortableBackend, "cpu"), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "classes", "grids"),
    [
        ((1, 1, 21, 25), 17, [Grid(3, 5, 2, 3)]),
        ((2, 2, 3, 5), 3, [Grid(1, 1, 2, 2), Grid(2, 3, 9, 9)]),
        ((1, 1, 1, 1), 2, [Grid(1, 1, 2, 2)]),
    ],
)
def test_the_gpu_block_sizes_stay_inside_their_tensors(monkeypatch, checked_memory, shape, classes, grids):
    monkeypatch.setattr(runtime, "BLOCKS", runtime.GPU_BLOCKS)
    images, _, *size = shape
    target = blobs(*shape, seed=1, noise=0.2)
    assert_as_portable(blobs(images, *size), target, scores(images, classes, *size), grids, ignore=(2,))


@pytest.mark.parametrize("from_logits", [True, False])
def test_several_blocks_of_classes_of_which_one_is_masked(checked_memory, from_logits):
    logits = scores(1, 35, 4, 5)
    logits[:, :16] = -torch.inf
    values = logits if from_logits else logits.softmax(1)
    assert_as_portable(blobs(1, 4, 5), blobs(1, 1, 4, 5, seed=1), values, [Grid(1, 1, 3, 3)], (), from_logits)


@pytest.mark.parametrize(
    "labels",
    [
        torch.arange(-200, 200) << 54,
        torch.arange(400) % 133 * 601,  # multiples of the table's size
        (torch.arange(400) % 256).byte(),  # as full as a table gets
    ],
    ids=["high bits", "a common factor", "every byte"],
)
def test_boxes_when_the_hash_table_is_crowded(monkeypatch, checked_memory, labels):
    monkeypatch.setattr(runtime, "BLOCKS", runtime.BLOCKS._replace(box_pixels=256))
    target = labels[torch.randperm(400, generator=torch.Generator().manual_seed(0))].view(1, 1, 16, 25)
    assert torch.equal(
        boxes.region_sums(target.to(DEVICE), (0,)).cpu(), PortableBackend(target, (0,)).region_sums()
    )


def test_scores_whose_indices_pass_2_to_the_31(checked_memory):
    # Each stride fits in 32 bits, but twice it does not. On a CPU, only the pages in use take memory.
    values, target = scores(3, 3, 3, 3).half().to(DEVICE), blobs(3, 3, 3, noise=0.5).to(DEVICE)
    expected = F.soft_epr_loss(values.float(), target, backend="torch")
    memory = values.new_empty(2**31 + 100)
    for axis in range(4):
        strides = [9, 3, 1]
        strides.insert(axis, 2**30)
        spread = memory.as_strided(values.shape, strides).copy_(values)
        torch.testing.assert_close(F.soft_epr_loss(spread, target, backend="triton"), expected)


def test_a_side_too_long_for_32_bits_is_refused():
    labels = torch.zeros(1, dtype=torch.uint8, device=DEVICE).expand(1, 2**30 + 1)
    with pytest.raises(ValueError, match='backend="torch"'):
        F.extended_probabilistic_rand(labels, labels, granularity=(1, 9), backend="triton")


def test_a_launch_makes_its_tensors_device_the_current_one(monkeypatch):
    current, launched = [], []

    @contextmanager
    def device_of(tensor):
        current.append(tensor.device)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device_of", device_of)
    runtime.launch({(1,): lambda *_, **__: launched.extend(current)}, 1, torch.empty(1, device="meta"))
    assert launched == [torch.device("meta")]


@pytest.mark.parametrize(("hip", "warp_size"), [(None, 32), ("6.2", 64)])
def test_a_program_has_one_thread_for_each_pixel(monkeypatch, hip, warp_size):
    monkeypatch.setattr(torch.version, "hip", hip)
    options = {}
    runtime.launch({(1,): lambda *_, **given: options.update(given)}, 1, torch.empty(1))
    assert options["num_warps"] * warp_size == runtime.GPU_BLOCKS.box_pixels == runtime.GPU_BLOCKS.pixels


def test_an_upload_to_cuda_is_pinned_and_does_not_block(monkeypatch):
    class Pinned:
        def to(self, device, non_blocking):
            return device, non_blocking

    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda self: Pinned())
    assert runtime.upload(np.arange(3), torch.device("cuda:1")) == (torch.device("cuda:1"), True)


@pytest.fixture
def first_use(monkeypatch):
    """As on a GPU that has not been used yet: "auto" tries Triton."""
    monkeypatch.setitem(_backends._FASTEST, DEVICE.type, _backends._FASTEST["cuda"])
    resolve.cache_clear()
    yield
    resolve.cache_clear()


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
    monkeypatch.delattr(TritonBackend, "region_sums")  # a second check would fail
    assert resolve("auto", DEVICE) is TritonBackend


def not_installed(monkeypatch):
    monkeypatch.delitem(sys.modules, "epr_torch._backends.triton")
    monkeypatch.delitem(sys.modules, "epr_torch._backends.triton.boxes")
    monkeypatch.setitem(sys.modules, "triton", None)


def no_compiler(monkeypatch):
    def launch(*_, **__):
        raise OSError("no C compiler")

    monkeypatch.setattr(runtime, "launch", launch)


def wrong_counts(monkeypatch):
    right = counts.count_terms
    monkeypatch.setattr(counts, "count_terms", lambda *arguments: right(*arguments) + 1)


def nan_gradient(monkeypatch):
    right = soft.soft_sums

    def wrong(*arguments):
        sums = right(*arguments)
        arguments[-1][-1, -1, -1, -1] = torch.nan
        return sums

    monkeypatch.setattr(soft, "soft_sums", wrong)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (not_installed, "import of triton"),
        (no_compiler, "no C compiler"),
        (wrong_counts, "disagree .* counts"),
        (nan_gradient, "disagree .* gradient"),
    ],
)
def test_auto_warns_once_and_falls_back_where_naming_triton_raises(first_use, monkeypatch, fault, reason):
    fault(monkeypatch)
    pred, target = blobs(8, 9), blobs(1, 8, 9, seed=1)
    inputs = pred.to(DEVICE), target.to(DEVICE)
    with pytest.warns(RuntimeWarning, match=f'"triton" .*{reason}') as caught:
        values = [F.extended_probabilistic_rand(*inputs).item() for _ in range(2)]
    assert sum("Falling back" in str(warning.message) for warning in caught) == 1
    assert values == pytest.approx([reference.terms(pred, target)["epr"]] * 2)
    with pytest.raises(RuntimeError, match=f'backend="triton" cannot run .*{reason}'):
        F.extended_probabilistic_rand(*inputs, backend="triton")
