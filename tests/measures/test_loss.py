"""The loss: its link to EPR, its gradient, and input that tends to break losses."""

from dataclasses import asdict

import pytest
import torch
from torch.nn.functional import one_hot

from epr_torch import SoftEPRLoss
from epr_torch import functional as F
from epr_torch._measures import soft_op
from epr_torch._options import parse_options
from tests import reference
from tests.scenes import blobs, scores


@pytest.fixture
def run(backend, device):
    """The loss and its gradient, for an upstream gradient."""

    def run(preds, target, upstream=None, **options):
        preds = preds.to(device).detach().requires_grad_()
        target = [image.to(device) for image in target] if isinstance(target, list) else target.to(device)
        loss = SoftEPRLoss(backend=backend, **options)(preds, target)
        loss.backward(None if upstream is None else torch.tensor(upstream, device=device))
        assert preds.grad.dtype == preds.dtype
        return loss.detach().cpu(), preds.grad.cpu()

    return run


def plain(logits, target, upstream, ignore=()):
    """Each image's loss, and the gradient, by autograd over the reference's pairs."""
    logits = logits.double().requires_grad_()
    images = zip(logits.softmax(1), target, strict=True)
    losses = torch.stack([reference.soft_loss(p, planes.view(-1, *p.shape[1:]), ignore) for p, planes in images])
    losses.backward(torch.tensor(upstream, dtype=torch.float64))
    return losses.detach().float(), logits.grad.float()


def assert_close(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=5e-7)


def test_one_hot_input_gives_one_minus_epr(run):
    labels, target = blobs(2, 9, 12), blobs(2, 3, 9, 12, seed=1)
    expected = 1 - F.extended_probabilistic_rand(labels, target, ignore_index=0, reduction="none")
    p = one_hot(labels).movedim(-1, 1).float()
    assert_close(run(p, target, [1.0, 1.0], from_logits=False, ignore_index=0, reduction="none")[0], expected)
    assert_close(run(1e4 * p, target, ignore_index=0)[0], expected.mean())


def test_reductions_with_an_upstream_gradient_per_image(run):
    logits, target = scores(3, 4, 8, 9), blobs(3, 8, 9, seed=1)
    target[1], target[2, :, 4:] = -100, -100
    losses, gradient = plain(logits, target, [2.0, 5.0, -0.5], (-100,))
    assert_close(run(logits, target, [2.0, 5.0, -0.5], reduction="none"), (losses, gradient))
    _, gradient = plain(logits, target, [3.0] * 3, (-100,))
    assert_close(run(logits, target, 3.0, reduction="sum"), (losses.sum(), gradient))
    assert_close(run(logits, target, 3.0), (losses.sum() / 2, gradient / 2))


def test_a_list_of_targets_and_a_one_hot_target(run):
    logits, target = scores(2, 5, 8, 9), [blobs(3, 8, 9), blobs(8, 9, seed=1).byte()]
    losses, gradient = plain(logits, target, [1.0, 1.0])
    assert_close(run(logits, target, reduction="sum"), (losses.sum(), gradient))
    planes = one_hot(target[0][:2], 5).movedim(-1, 1)
    assert_close(
        run(logits, planes, input_format="one-hot", ignore_index=2), run(logits, target[0][:2], ignore_index=2)
    )


@pytest.mark.parametrize(("classes", "from_logits"), [(1, True), (3, True), (1, False), (3, False)])
def test_gradcheck(backend, device, classes, from_logits):
    values = scores(2, classes, 4, 5, dtype=torch.float64).to(device)
    if not from_logits:
        values = values.softmax(1) if classes > 1 else values.sigmoid()
    target = blobs(2, 2, 4, 5, noise=0.3).to(device)
    loss = SoftEPRLoss(backend=backend, from_logits=from_logits, ignore_index=3, reduction="none")
    assert torch.autograd.gradcheck(lambda x: loss(x, target), values.requires_grad_(), fast_mode=True)


def test_the_same_bits_every_time_and_without_grad(run, backend, device):
    logits, target = scores(2, 3, 9, 12), blobs(2, 9, 12)
    first = run(logits, target)
    assert all(map(torch.equal, first, run(logits, target)))
    assert F.soft_epr_loss(logits.to(device), target.to(device), backend=backend).cpu() == first[0]


def test_backward_twice_and_changing_the_loss_in_place(backend, device):
    logits, target = scores(2, 3, 8, 9).to(device).requires_grad_(), blobs(2, 8, 9)
    loss = F.soft_epr_loss(logits, target.to(device), backend=backend, reduction="none")
    loss *= 3
    loss.sum().backward(retain_graph=True)
    loss[0].backward()
    assert_close(logits.grad.cpu(), plain(logits.detach().cpu(), target, [6.0, 3.0])[1])


@pytest.mark.parametrize("scale", [5e3, 5e4], ids=["large", "overflowing"])
def test_an_all_ignored_half_batch_of_large_logits(run, scale):
    loss, gradient = run((scores(2, 3, 8, 9) * scale).half(), torch.full((2, 8, 9), -100))
    assert loss == 0
    assert gradient.count_nonzero() == 0


def test_an_empty_batch(run):
    loss, gradient = run(scores(0, 3, 8, 9), blobs(0, 8, 9))
    assert (loss, gradient.shape) == (0, (0, 3, 8, 9))


@pytest.mark.parametrize("size", [12, pytest.param(512, marks=pytest.mark.large)])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("classes", [1, 3])
def test_half_precision_with_a_gradient_scaler(run, device, dtype, classes, size):
    target = blobs(1, size, size, noise=0)
    logits = (scores(1, classes, size, size) + 2 * one_hot(target, 4).movedim(-1, 1)[:, :classes]).to(dtype)
    loss, gradient = run(logits.float(), target, 65536.0, beta=0.15)
    with torch.autocast(device.type, dtype):
        half_loss, half_gradient = run(logits, target, 65536.0, beta=0.15)
    assert_close(half_loss, loss)
    # One rounding, after the scaling.
    rounding = torch.finfo(dtype).eps
    torch.testing.assert_close(
        half_gradient.float(), gradient, rtol=rounding, atol=1e-6 * gradient.abs().max().item()
    )


@pytest.mark.parametrize(
    "view",
    [
        lambda x: x.contiguous(memory_format=torch.channels_last),
        lambda x: x.transpose(2, 3),
        lambda x: x[:, 1:, ::2, 1:],
        lambda x: x[:1].expand(2, -1, -1, -1),
        lambda x: x.contiguous(memory_format=torch.channels_last)[:, :1],
    ],
    ids=["channels-last", "transposed", "sliced", "expanded", "one strided channel"],
)
def test_any_strides(run, device, view):
    logits, target = view(scores(2, 4, 10, 9).to(device)), view(blobs(2, 4, 10, 9).to(device))[:, 0]
    before = logits.clone()
    assert_close(run(logits, target), run(logits.contiguous(), target.contiguous()))
    assert torch.equal(logits, before)


def test_huge_logits_and_a_masked_class(run):
    logits, target = scores(1, 4, 8, 9), blobs(1, 8, 9)
    logits[:, 0], logits[:, 2, :3], logits[:, 3, 2:5] = -torch.inf, 1e4, -1e4
    losses, gradient = plain(logits, target, [1.0])
    assert gradient.isfinite().all()
    assert_close(run(logits, target), (losses[0], gradient))
    assert all(value.isfinite().all() for value in run(logits[:, 3:] * torch.inf, target))


@pytest.mark.parametrize("pixel", [(0, 0), (3, 4), (7, 8)], ids=["an anchor", "in no pair", "ignored"])
@pytest.mark.parametrize(("classes", "from_logits"), [(1, True), (3, True), (3, False)])
def test_nan_reaches_the_loss_of_its_own_image(run, pixel, classes, from_logits):
    values, target = scores(2, classes, 8, 9).softmax(1), blobs(2, 8, 9)
    values[1, -1, pixel[0], pixel[1]], target[1, 7, 8] = torch.nan, -100
    options = {"granularity": (10, 10), "beta": 0.2, "from_logits": from_logits, "reduction": "none"}
    loss, gradient = run(values, target, [1.0, 1.0], **options)
    assert loss.isnan().tolist() == [False, True]
    assert gradient[0].isfinite().all()
    assert gradient[1].isnan().any() or not from_logits


@pytest.mark.filterwarnings("ignore:The regions")
def test_many_labels_and_many_annotators(run):
    logits = scores(1, 2, 17, 18)
    for target in (torch.arange(17 * 18).view(1, 17, 18) % 300, blobs(1, 1, 4, 5).repeat(1, 130, 1, 1)):
        cropped = logits[..., : target.shape[-2], : target.shape[-1]]
        losses, gradient = plain(cropped, target, [1.0])
        assert_close(run(cropped, target), (losses[0], gradient))


def test_other_derivatives_raise():
    logits, target = scores(1, 3, 6, 7).requires_grad_(), blobs(1, 6, 7)
    # The cubic term would let a silently missing share go unnoticed.
    (gradient,) = torch.autograd.grad(
        F.soft_epr_loss(logits, target) + logits.pow(3).sum(), logits, create_graph=True
    )
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.grad(gradient.square().sum(), logits, allow_unused=True)
    with pytest.raises(NotImplementedError, match="second derivative"):
        torch.autograd.functional.hessian(lambda x: F.soft_epr_loss(x, target), logits)

    def loss(x):
        return F.soft_epr_loss(x, target)

    def tangent(x):
        return torch.func.jvp(loss, (x,), (torch.ones_like(x),))

    for transform in (tangent, torch.compile(tangent, backend="aot_eager"), torch.func.grad(loss)):
        with pytest.raises(NotImplementedError, match="forward-mode"):
            transform(logits.detach())
    keywords = {"listed": False, "with_gradient": False, **asdict(parse_options())}
    with pytest.raises(RuntimeError, match="traced without a gradient"):
        torch.ops.epr_torch.soft_epr(logits, [target], None, **keywords)[0].backward()


def test_options_may_change_between_compiled_calls():
    torch.compiler.reset()
    compiled = torch.compile(F.soft_epr_loss, fullgraph=True, backend="aot_eager")
    inputs = scores(1, 3, 8, 9), blobs(1, 8, 9)
    for alpha, ignored in ((0.5, 0), (0.9, 1), (0.7, 2)):
        options = {"alpha": alpha, "ignore_index": ignored}
        assert compiled(*inputs, **options) == F.soft_epr_loss(*inputs, **options)


@pytest.mark.parametrize(
    ("classes", "dtype", "grad"), [(3, torch.float32, True), (1, torch.float16, True), (2, torch.float64, False)]
)
def test_opcheck(backend, device, classes, dtype, grad):
    logits = scores(2, classes, 5, 6).to(device, dtype, memory_format=torch.channels_last).requires_grad_(grad)
    options = asdict(parse_options(beta=0.2, ignore_index=-100, backend=backend))
    arguments = (logits, [blobs(2, 5, 6).to(device)], None), {"listed": False, "with_gradient": grad, **options}
    assert set(torch.library.opcheck(torch.ops.epr_torch.soft_epr.default, *arguments).values()) == {"SUCCESS"}


def test_without_grad_no_gradient_is_made(backend, device, monkeypatch):
    sizes, operator = [], soft_op.operator

    def recording(*arguments, **keywords):
        outputs = operator(*arguments, **keywords)
        sizes.append(outputs[-1].numel())
        return outputs

    monkeypatch.setattr(soft_op, "operator", recording)
    logits, target = scores(1, 3, 5, 6).to(device).requires_grad_(), blobs(1, 5, 6).to(device)
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        with mode():
            F.soft_epr_loss(logits, target, backend=backend)
    assert sizes == [logits.numel(), 0, 0]


@pytest.mark.parametrize(("compiler", "dynamic"), [("inductor", False), ("aot_eager", True)])
def test_compiles_as_one_graph(any_device, compiler, dynamic):
    module = SoftEPRLoss(ignore_index=[0, 255], granularity=(6, 7))

    def losses(logits, target):
        return module(2 * logits, target) + F.soft_epr_loss(logits, target)

    torch.compiler.reset()
    compiled = torch.compile(losses, fullgraph=True, backend=compiler, dynamic=dynamic)
    for seed in range(3):
        shape = (2 + seed * dynamic, 8 + seed * dynamic, 9)
        logits = scores(shape[0], 5, *shape[1:], seed=seed).to(any_device).requires_grad_()
        target = blobs(*shape, labels=2 + seed, seed=seed).to(any_device)
        with torch._dynamo.config.patch(error_on_recompile=seed > 0):
            results = [f(logits, target) for f in (compiled, losses)]
        assert_close(*[(loss, *torch.autograd.grad(loss, logits)) for loss in results])


LOGITS, TARGET = scores(2, 3, 6, 7), blobs(2, 6, 7)
PROBABILITIES = {"from_logits": False}
REFUSED = {
    "labels": (TARGET[:, None], TARGET, {}, "floating"),
    "no class axis": (LOGITS[:, 0], TARGET, {}, r"preds\[:, None\]"),
    "an array": (LOGITS, TARGET.numpy(), {}, "as a tensor"),
    "other sizes": (LOGITS[..., :5], TARGET, {}, "F.interpolate"),
    "other lengths": (LOGITS, TARGET[:1], {}, "same number of images"),
    "other devices": (LOGITS, TARGET.to("meta"), {}, "one device"),
    "the same shape": (LOGITS, blobs(2, 3, 6, 7), {}, "input_format"),
    "undeclared one-hot": (LOGITS, one_hot(TARGET).movedim(-1, 1), {}, "looks one-hot"),
    "a soft target": (LOGITS, TARGET / 2, {}, "fractional"),
    "logits as probabilities": (LOGITS, TARGET, PROBABILITIES, r"\[0, 1\]"),
    "sigmoids as probabilities": (LOGITS.sigmoid(), TARGET, PROBABILITIES, "sum to 1"),
    "a reduction": (LOGITS, TARGET, {"reduction": "max"}, "reduction"),
}


@pytest.mark.parametrize(("preds", "target", "options", "message"), REFUSED.values(), ids=REFUSED)
def test_refused_input(preds, target, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        F.soft_epr_loss(preds, target, **options)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_rounded_probabilities_are_accepted(dtype):
    logits = scores(2, 150, 6, 7)
    loss = F.soft_epr_loss(logits.softmax(1).to(dtype), TARGET, from_logits=False)
    assert loss.item() == pytest.approx(F.soft_epr_loss(logits, TARGET).item(), abs=1e-3)
