"""What the library asks of an accelerator, seen on meta tensors: its launches, its waits and its tensors."""

from functools import partial
from importlib import import_module

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from epr_torch import ClasswiseEPR, ExtendedProbabilisticRand
from epr_torch import functional as F
from epr_torch._backends import choice
from epr_torch._measures import soft_op
from tests.conftest import HAS_TRITON
from tests.scenes import blobs, scores

aten = torch.ops.aten
FIXED = {"granularity": (20, 20)}
ALL = {"pairs": "all"}
VOLUMES = {"size": (5, 8, 9), "spatial_dims": 3}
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
        elif not func.is_view and "empty" not in str(func):
            self.launch(str(func), tree_leaves((args, kwargs, result)))
        return result

    def launch(self, name, values):
        tensors = [value for value in values if isinstance(value, torch.Tensor)]
        if not any(tensor.is_meta for tensor in tensors):  # arithmetic on the host
            return
        assert all(tensor.is_meta for tensor in tensors), f"{name} has a tensor on another device"
        self.launches.append(name)
        self.dtypes |= {tensor.dtype for tensor in tensors}
        self.largest = max([self.largest, *(tensor.untyped_storage().nbytes() for tensor in tensors)])


def backward(preds, target, **options):
    return torch.autograd.grad(F.soft_epr_loss(preds, target, **options), preds)


def update(metric, preds, target):
    metric.update(preds, target)
    return metric.total


JOBS = {
    "score": F.extended_probabilistic_rand,
    "terms": F.epr_terms,
    "loss": F.soft_epr_loss,
    "binary loss": lambda preds, target, **options: F.soft_epr_loss(preds[:, :1], target, **options),
    "module": lambda metric, preds, target: metric(preds, target),
}
UPDATES = "update", "update on labels", "update of classes"
needs_triton = pytest.mark.skipif(not HAS_TRITON, reason="needs Triton")


@pytest.fixture
def watch(monkeypatch):
    """Runs a job on meta tensors, with Triton's launches recorded rather than made."""

    # On meta tensors the loss's operators would only work out their shapes, so call their bodies.
    class Operator(torch.autograd.Function):
        @staticmethod
        def forward(ctx, preds, others, keywords):
            output = soft_op.forward(preds, *others, **keywords)
            soft_op._save(ctx, (preds, *others), keywords, output)
            return output

        @staticmethod
        def backward(ctx, *upstream):
            return soft_op._backward(ctx, *upstream)[0], None, None

    monkeypatch.setattr(soft_op, "operator", lambda preds, *rest, **keys: Operator.apply(preds, rest, keys))
    monkeypatch.setattr(soft_op, "_scale", soft_op._scale._init_fn)
    monkeypatch.setattr(choice, "_chosen", {})

    def watch(job, backend, images=2, size=(41, 50), listed=False, annotators=3, classes=4, **options):
        accelerator = Accelerator()
        if backend == "triton":
            package = import_module("epr_torch._backends.triton")
            monkeypatch.setattr(package, "check", lambda device: None)
            monkeypatch.setattr(
                package.runtime, "launch", lambda kernel, *args, **_: accelerator.launch(kernel.fn.__name__, args)
            )
        preds = torch.empty(images, classes, *size, dtype=torch.float16, device="meta", requires_grad=True)
        target = torch.empty(images, annotators, *size, dtype=torch.int64, device="meta")
        options = {"backend": backend, "ignore_index": (0, 255), "validate_args": False} | options
        inputs = (
            target[:, 0].contiguous() if job == "update on labels" else preds,
            list(target) if listed else target,
        )
        if job == "module" or job in UPDATES:
            kind = partial(ClasswiseEPR, classes) if job == "update of classes" else ExtendedProbabilisticRand
            inputs, options = (kind(**options).to("meta"), *inputs), {}
        with accelerator:
            result = (update if job in UPDATES else JOBS.get(job, job))(*inputs, **options)
        assert all(value.is_meta for value in tree_leaves(result))
        return accelerator

    return watch


@pytest.mark.parametrize("job", JOBS)
def test_the_portable_back_end_waits_once_to_measure_the_granularity_and_not_if_it_is_fixed(watch, job):
    assert watch(job, "torch").waits == watch(job, "torch", listed=True).waits == 1
    assert watch(job, "torch", images=1, **FIXED).waits == 0


@needs_triton
@pytest.mark.parametrize("job", [*JOBS, "update of classes"])
@pytest.mark.parametrize("given", [{}, FIXED, {"listed": True}, VOLUMES], ids=str)
def test_triton_never_waits(watch, job, given):
    assert watch(job, "triton", **given).waits == 0


@needs_triton
@pytest.mark.parametrize(
    ("job", "launches"), [("update on labels", 9), ("update", 10), ("update of classes", 9), (backward, 12)]
)
@pytest.mark.parametrize(
    "given",
    [
        {"annotators": 1, "ignore_index": None},
        {"images": 33, "size": (513, 700), "beta": 0.01, "classes": 150},
        {"annotators": 9, "ignore_index": range(20)},
        FIXED,
        VOLUMES,
    ],
    ids=str,
)
def test_tritons_launches_do_not_depend_on_the_input(watch, job, launches, given):
    assert len(watch(job, "triton", **given).launches) == launches


@needs_triton
@pytest.mark.parametrize("given", [{"balanced": True}, {"threshold": 0.5, "classes": 1}], ids=str)
def test_balance_and_a_threshold_cost_triton_no_launch_and_no_wait(watch, given):
    accelerator = watch("update", "triton", **given)
    assert (len(accelerator.launches), accelerator.waits) == (10, 0)


@needs_triton
@pytest.mark.parametrize("given", [{}, {"classes": 1}, {"images": 33, "annotators": 1}, VOLUMES], ids=str)
@pytest.mark.parametrize(
    ("options", "launches"),
    [({}, 12), ({"window": 5, "balanced": True}, 14), (ALL, 13), (ALL | {"balanced": True}, 13)],
    ids=str,
)
def test_tritons_launches_for_each_kind_of_loss(watch, options, launches, given):
    accelerator = watch(backward, "triton", **options, **given)
    assert (len(accelerator.launches), accelerator.waits) == (launches, 0)


@needs_triton
def test_tritons_pools_are_no_larger_than_float32_logits(watch):
    largest = watch(F.soft_epr_loss, "triton", annotators=1, classes=19, **ALL).largest
    assert largest <= 2 * 19 * (41 * 50 + 2) * 4


def test_the_loss_over_all_pairs_never_waits(watch):
    assert watch(backward, "torch", pairs="all").waits == 0


class Elsewhere(TorchFunctionMode):
    """Lets CPU tensors claim to be on a GPU, for work whose sizes depend on values, which meta tensors lack."""

    def __init__(self):
        super().__init__()
        self.waits, self.in_kernel = 0, False

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if self.in_kernel:
            return func(*args, **kwargs)
        if func == torch.Tensor.device.__get__:
            return torch.device("cuda")
        if func is torch.Tensor.to and isinstance(args[1], torch.device):
            self.waits += not kwargs.get("non_blocking")
            return args[0]
        reads = "nonzero", "unique", "unique_consecutive", "cpu", "tolist", "item", "__bool__", "__int__"
        self.waits += func.__name__ in reads or (func is torch.tensor and kwargs["device"] != torch.device("cpu"))
        return func(*args, **{name: "cpu" if name == "device" else value for name, value in kwargs.items()})


@needs_triton
def test_the_checks_for_nan_and_for_a_label_that_is_no_class_share_one_wait(watch, monkeypatch):
    reads = []
    monkeypatch.setattr(torch.Tensor, "__bool__", lambda flag: bool(reads.append(flag)))
    accelerator = watch("update of classes", "triton", annotators=1, validate_args=True)
    assert len(reads) + accelerator.waits == 1


@pytest.mark.parametrize("name", BACKENDS if not torch.cuda.is_available() else ["torch"])
@pytest.mark.parametrize(
    ("function", "batches"),
    [
        (partial(F.extended_probabilistic_rand, pairs="all"), [(1, 1, torch.clone)]),
        (partial(F.pair_confusion, pairs="all"), [(2, 1, list)]),
        (F.adjusted_rand, [(2, 2, torch.clone)]),
        (F.adapted_rand_error, [(1, 1, torch.clone)]),
        (F.variation_of_information, [(1, 1, torch.clone), (3, 2, torch.clone)]),
        (F.segmentation_covering, [(3, 2, list)]),
    ],
)
def test_measures_over_all_pairs_wait_as_often_for_any_batch(monkeypatch, name, function, batches):
    accelerator = Elsewhere()
    monkeypatch.setitem(choice._chosen, (name, torch.device("cuda")), choice.resolve(name, torch.device("cpu")))
    if name == "triton":
        runtime = import_module("epr_torch._backends.triton.runtime")

        def launch(*arguments, original=runtime.launch, **constants):
            accelerator.in_kernel = True
            original(*arguments, **constants)
            accelerator.in_kernel = False

        monkeypatch.setattr(runtime, "launch", launch)
    for images, annotators, form in batches:
        inputs = form(blobs(images, 7, 9)), form(blobs(images, annotators, 7, 9, seed=1))
        accelerator.waits = 0
        with accelerator:
            value = function(*inputs, ignore_index=1, backend=name)
        assert accelerator.waits == {"triton": 1, "torch": 6}[name]
        assert torch.equal(value, function(*inputs, ignore_index=1, backend="torch"))


@pytest.mark.parametrize(("version", "warnings"), [("2.8.0", 1), ("2.9.0", 0), ("2.13.0", 0)])
def test_a_pytorch_that_is_too_old_for_mps_is_named_once(monkeypatch, recwarn, version, warnings):
    monkeypatch.setattr(choice, "_chosen", {})
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)(version))
    for _ in range(2):
        choice.resolve("auto", torch.device("mps"))
    assert sum("2.9 or later on MPS" in str(warning.message) for warning in recwarn) == warnings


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
def test_cuda_sees_no_wait_of_the_portable_back_end_with_a_fixed_granularity(request):
    preds, target = scores(2, 3, 41, 50).cuda().requires_grad_(), blobs(2, 41, 50).cuda()
    options = {"backend": "torch", "validate_args": False, **FIXED}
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
