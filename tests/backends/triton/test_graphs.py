"""CUDA graphs and CUDA's own view of waits. All but the first two tests need a GPU, and have never run."""

from functools import partial

import pytest
import torch

from epr_torch import ClasswiseEPR, ExtendedProbabilisticRand, SoftEPRLoss
from epr_torch import functional as F
from epr_torch._measures import soft_op
from epr_torch._state import metric as state
from tests.scenes import blobs, scores

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
QUIET = {"backend": "triton", "validate_args": False, "ignore_index": (2, 255)}
METRICS = {"EPR": ExtendedProbabilisticRand, "classes": partial(ClasswiseEPR, 44)}
# Each case's options, and the shape of its scores.
CASES = {
    "measured": ({}, (2, 3, 41, 50)),
    "fixed": ({"granularity": (20, 20)}, (2, 3, 41, 50)),
    "window": ({"window": 5}, (2, 3, 41, 50)),
    "one channel": ({}, (2, 1, 41, 50)),
    "volumes": ({"spatial_dims": 3}, (2, 3, 9, 21, 30)),
}


@pytest.mark.parametrize("kind", METRICS)
def test_a_capture_of_update_is_refused_and_loses_nothing(monkeypatch, kind):
    metric, labels = METRICS[kind](backend="torch"), blobs(1, 5, 6)
    metric.update(labels, labels)
    with monkeypatch.context() as patch:
        patch.setattr(state, "capturing", lambda device: True)
        for call in (metric, metric.update):
            with pytest.raises(RuntimeError, match="after each replay"):
                call(labels, labels)
    assert (metric.compute(), metric.images) == (1, 1)


@pytest.mark.parametrize("on_host", [soft_op._ON_HOST, torch.zeros(1)], ids=["this PyTorch", "before 2.8"])
def test_the_compiler_is_told_to_keep_the_loss_out_of_its_graphs(monkeypatch, on_host):
    def backend(graph, inputs):
        (node,) = (node for node in graph.graph.nodes if node.target is torch.ops.epr_torch.soft_epr.default)
        if on_host is None:
            # Inductor reads the tag of each operator.
            for operator in (node.target, torch.ops.epr_torch.soft_epr_backward.default):
                assert torch.Tag.cudagraph_unsafe in operator.tags
        else:
            assert node.args[-1].op == "placeholder"
            assert any(tensor is on_host for tensor in inputs)
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    monkeypatch.setattr(soft_op, "_ON_HOST", on_host)
    torch.compiler.reset()
    criterion, inputs = SoftEPRLoss(backend="torch"), batch((1, 2, 5, 6), 0, "cpu")
    compiled = torch.compile(criterion, backend=backend, fullgraph=True)
    torch.testing.assert_close(with_gradient(compiled, *inputs), with_gradient(criterion, *inputs))


def batch(shape, seed, device="cuda"):
    """Seeds differ in their regions' sizes, and so in their offsets."""
    target = blobs(shape[0], *shape[2:], labels=4 + 20 * seed, seed=seed, noise=0)
    return scores(*shape, seed=seed).to(device), target.to(device)


def with_gradient(criterion, logits, target):
    logits = logits.detach().requires_grad_()
    loss = criterion(logits, target)
    return loss.detach(), *torch.autograd.grad(loss, logits)


def everything(logits, target, options):
    threshold = 0.0 if logits.shape[1] == 1 else None
    return (
        F.extended_probabilistic_rand(logits, target, balanced=True, threshold=threshold, **options, **QUIET),
        *F.epr_terms(logits, target, threshold=threshold, **options, **QUIET),
        F.class_confusion(logits, target, 44, threshold=threshold, **options, **QUIET),
        F.classwise_epr(logits, target, 44, threshold=threshold, **options, **QUIET),
        *with_gradient(SoftEPRLoss(**options, **QUIET), logits, target),
        *with_gradient(SoftEPRLoss(balanced=True, **options, **QUIET), logits, target),
        *with_gradient(SoftEPRLoss(pairs="all", spatial_dims=logits.ndim - 2, **QUIET), logits, target),
    )


@needs_gpu
@pytest.mark.parametrize("case", CASES)
def test_a_replay_measures_and_scores_the_new_batch(case):
    options, shape = CASES[case]
    inputs, graph, side = batch(shape, 0), torch.cuda.CUDAGraph(), torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        everything(*inputs, options)
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        outputs = everything(*inputs, options)
    for seed in (1, 2):
        for static, new in zip(inputs, batch(shape, seed), strict=True):
            static.copy_(new)
        graph.replay()
        torch.testing.assert_close(outputs, everything(*inputs, options), rtol=0, atol=0)


@needs_gpu
def test_cuda_refuses_the_capture_of_update():
    metric, inputs = ExtendedProbabilisticRand(**QUIET).cuda(), batch((2, 3, 41, 50), 0)
    metric.update(*inputs)
    with pytest.raises(RuntimeError, match="after each replay"), torch.cuda.graph(torch.cuda.CUDAGraph()):
        metric.update(*inputs)


@needs_gpu
@pytest.mark.parametrize("kind", METRICS)
@pytest.mark.parametrize("case", CASES)
def test_cuda_itself_sees_no_wait(case, kind, request):
    options, shape = CASES[case]
    inputs = batch(shape, 0)
    metric = METRICS[kind](threshold=0.0 if shape[1] == 1 else None, **options, **QUIET).cuda()
    expected = metric(*inputs), everything(*inputs, options)
    request.addfinalizer(lambda: torch.cuda.set_sync_debug_mode("default"))
    torch.cuda.set_sync_debug_mode("error")
    actual = metric(*inputs), everything(*inputs, options)
    torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)


@needs_gpu
@pytest.mark.parametrize(
    "options",
    [{}, {"regions": "connected"}, {"pairs": "all"}, {"from_logits": False}, {"backend": "torch"}],
    ids=str,
)
def test_reduce_overhead_follows_each_batch(options):
    criterion = SoftEPRLoss(**options)

    def step(logits, target):
        return criterion(2 * logits if options.get("from_logits", True) else logits.softmax(1), target)

    torch.compiler.reset()
    compiled = torch.compile(step, mode="reduce-overhead", fullgraph=True)
    for seed in range(5):  # a warm-up, a recording, and replays
        inputs = batch((2, 3, 41, 50), seed)
        torch.compiler.cudagraph_mark_step_begin()
        torch.testing.assert_close(with_gradient(compiled, *inputs), with_gradient(step, *inputs))
