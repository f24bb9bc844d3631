"""What the library asks of an accelerator, seen on meta tensors: its launches, its waits and its tensors."""

from importlib import import_module

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from epr_torch import ExtendedProbabilisticRand
from epr_torch import functional as F
from epr_torch._backends.choice import resolve
from epr_torch.functional import _soft
from tests.conftest import HAS_TRITON
from tests.scenes import blobs, scores

aten = torch.ops.aten
FIXED = {"granularity": (20, 20)}
BACKENDS = ["torch", "triton"] if HAS_TRITON else ["torch"]


class Accelerator(TorchDispatchMode):
    """Lets the meta device stand for one. Reading values from it fails, except by a copy, which counts."""

    def __init__(self):
        super().__init__()
        self.launches, self.waits, self.dtypes, self.largest = [], 0, set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is aten._to_copy.default and kwargs.get("device", args[0].device) != args[0].device:
            if args[0].is_meta:
                self.waits += 1
                return torch.full(args[0].shape, 7, dtype=args[0].dtype, device="cpu")
            self.waits += not kwargs.get("non_blocking")
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        if func is aten.lift_fresh.default:
            self.waits += result.is_meta  # `torch.tensor(values, device=...)` is a blocking copy
        elif not func.is_view:
            self.launch(str(func), tree_leaves((args, kwargs, result)))
        return result

    def launch(self, name, values):
        tensors = [value for value in values if isinstance(value, torch.Tensor)]
        assert all(tensor.is_meta for tensor in tensors), f"{name} has a tensor on another device"
        self.launches.append(name)
        self.dtypes |= {tensor.dtype for tensor in tensors}
        self.largest = max([self.largest, *(tensor.untyped_storage().nbytes() for tensor in tensors)])


JOBS = {
    "score": F.extended_probabilistic_rand,
    "terms": F.epr_terms,
    "loss": F.soft_epr_loss,
    "binary loss": lambda preds, target, **options: F.soft_epr_loss(preds[:, :1], target, **options),
    "module": lambda metric, preds, target: metric(preds, target),
}


@pytest.fixture
def watch(monkeypatch):
    """Runs a job on meta tensors, with Triton's launches recorded rather than made."""
    # On meta tensors the loss's operator would only work out its shapes, so call its body.
    body = _soft.soft_epr._init_fn
    monkeypatch.setattr(_soft, "soft_epr", lambda *arguments: body(*arguments))

    def watch(job, backend, images=2, size=(41, 50), listed=False, **options):
        accelerator = Accelerator()
        if backend == "triton":
            package = import_module("epr_torch._backends.triton")
            monkeypatch.setattr(package.TritonBackend, "check", lambda device: None)
            monkeypatch.setattr(
                package.runtime, "launch", lambda kernel, *args, **_: accelerator.launch(kernel.fn.__name__, args)
            )
        preds = torch.empty(images, 4, *size, dtype=torch.float16, device="meta", requires_grad=True)
        target = torch.empty(images, 3, *size, dtype=torch.int64, device="meta")
        options |= {"backend": backend, "ignore_index": (0, 255), "validate_args": False}
        inputs = preds, list(target) if listed else target
        if job == "module":
            inputs, options = (ExtendedProbabilisticRand(**options).to("meta"), *inputs), {}
        with accelerator:
            result = JOBS.get(job, job)(*inputs, **options)
        assert all(value.is_meta for value in tree_leaves(result))
        return accelerator

    yield watch
    resolve.cache_clear()


@pytest.mark.parametrize("name", BACKENDS)
@pytest.mark.parametrize("job", JOBS)
def test_one_wait_to_measure_the_granularity_and_none_if_it_is_fixed(watch, job, name):
    assert watch(job, name).waits == watch(job, name, listed=True).waits == 1
    assert watch(job, name, images=1, **FIXED).waits == 0


@pytest.mark.parametrize("job", [*JOBS, F.disagreement_map])
def test_the_portable_back_end_needs_no_float64(watch, job):
    dtypes = watch(job, "torch", images=1).dtypes
    assert torch.float32 in dtypes
    assert torch.float64 not in dtypes


@pytest.mark.parametrize("job", ["score", "terms", "loss"])
def test_portable_operations_do_not_grow_with_the_offsets(watch, job):
    # Both have steps of 2, and give 12 and 760 offsets.
    few, many = (watch(job, "torch", images=1, alpha=alpha, beta=0.1, **FIXED) for alpha in (0.3, 2))
    assert len(many.launches) <= 1.1 * len(few.launches)


@pytest.mark.parametrize("job", ["terms", "loss"])
def test_portable_temporaries_are_bounded(watch, job):
    # 400 million votes, which would take gigabytes at once.
    assert watch(job, "torch", images=1, size=(1500, 1500), granularity=(400, 400)).largest <= 2**27


@pytest.mark.skipif(not HAS_TRITON, reason="needs Triton")
@pytest.mark.parametrize("job", JOBS)
def test_triton_launches_depend_on_neither_the_batch_nor_the_offsets(watch, job):
    launches = watch(job, "triton", images=1, beta=0.5).launches
    assert watch(job, "triton", images=33, size=(513, 700), beta=0.01).launches == launches
    pair_kernels = ["_probability_kernel", "_field_kernel"] if "loss" in job else ["_count_kernel"]
    assert [name for name in launches if name.endswith("_kernel")] == ["_box_kernel", *pair_kernels]
    few, many = (watch(job, "triton", images=n, beta=beta, **FIXED).launches for n, beta in [(1, 0.5), (9, 0.01)])
    assert few == many
    assert [name for name in few if name.endswith("_kernel")] == pair_kernels


@pytest.mark.parametrize(
    ("mistake", "message"),
    [(lambda x: x + torch.ones(()), "another device"), (lambda x: x.sum().item(), "meta tensors")],
)
def test_the_watch_catches_a_stray_tensor_and_a_read(mistake, message):
    x = torch.empty(3, device="meta")
    with pytest.raises((AssertionError, RuntimeError), match=message), Accelerator():
        mistake(x)


def test_the_watch_counts_blocking_copies():
    host = torch.ones(3)
    with Accelerator() as accelerator:
        host.to("meta", non_blocking=True)
        host.to("meta").tolist()
    assert accelerator.waits == 2


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("name", BACKENDS)
def test_cuda_itself_sees_no_wait_with_a_fixed_granularity(name, request):
    preds, target = scores(2, 3, 41, 50).cuda().requires_grad_(), blobs(2, 41, 50).cuda()
    options = {"backend": name, "validate_args": False, **FIXED}
    metric = ExtendedProbabilisticRand(**options).cuda()
    expected = metric(preds, target), F.soft_epr_loss(preds, target, **options)
    request.addfinalizer(lambda: torch.cuda.set_sync_debug_mode("default"))
    torch.cuda.set_sync_debug_mode("error")
    actual = metric(preds, target), F.soft_epr_loss(preds, target, **options)
    actual[1].backward()
    torch.cuda.set_sync_debug_mode("default")
    assert actual == expected


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
@pytest.mark.parametrize("name", BACKENDS)
def test_a_gpu_that_is_not_the_current_one(name):
    inputs = scores(2, 3, 41, 50), blobs(2, 41, 50)
    with torch.cuda.device(0):
        for function in (F.extended_probabilistic_rand, F.soft_epr_loss):
            value = function(*(side.to("cuda:1") for side in inputs), backend=name)
            torch.testing.assert_close(value, function(*inputs).to("cuda:1"))
