"""The loss over all pairs: against the reference's pairs when small, and against the closed form when large."""

from functools import partial

import pytest
import torch
from torch.nn.functional import one_hot
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from epr_torch import SoftEPRLoss
from epr_torch import functional as F
from epr_torch._backends.portable import pooled
from tests import reference
from tests.backends.jobs import request
from tests.scenes import blobs, scores


@pytest.fixture
def run(backend, device):
    """Each image's loss, and the gradient of their sum."""

    def run(preds, target, **options):
        preds = preds.to(device).detach().requires_grad_()
        target = [image.to(device) for image in target] if isinstance(target, list) else target.to(device)
        loss = F.soft_epr_loss(preds, target, pairs="all", backend=backend, reduction="none", **options)
        loss.sum().backward()
        return loss.detach().cpu(), preds.grad.cpu()

    return run


def by_autograd(loss_of, preds, target, ignore=(), from_logits=True):
    """What `run` gives, in float64."""
    preds = preds.double().requires_grad_()
    p = (preds.softmax(1) if preds.shape[1] > 1 else preds.sigmoid()) if from_logits else preds
    losses = torch.stack([loss_of(*image, ignore) for image in zip(p, target, strict=True)])
    return losses.detach(), *torch.autograd.grad(losses.sum(), preds)


def closed_form(p, planes, ignore):
    wrong = votes = 0
    for labels in planes.flatten(1):
        kept = ~torch.isin(labels, torch.tensor(ignore, dtype=labels.dtype))
        q, (_, region, areas) = p.flatten(1)[:, kept], labels[kept].unique(return_inverse=True, return_counts=True)
        m = q.new_zeros(len(q), len(areas)).index_add(1, region, q)
        n11, joined = ((sums.square().sum() - q.square().sum()) / 2 for sums in (m, m.sum(1)))
        wrong += (areas * (areas - 1)).sum() // 2 + joined - 2 * n11
        votes += len(region) * (len(region) - 1) // 2
    return 2 * wrong / votes


pair_by_pair = partial(by_autograd, partial(reference.soft_loss, pairs="all"))


def assert_within(actual, expected, share):
    """Both the loss and the gradient, to a share of their largest value."""
    for got, wanted in zip(actual, expected, strict=True):
        assert_close(got.double(), wanted.double(), rtol=0, atol=share * wanted.abs().max().item())


@pytest.mark.parametrize("from_logits", [True, False])
@pytest.mark.parametrize("classes", [1, 2, 5])
def test_matches_the_pairs_of_several_annotators(run, classes, from_logits):
    preds = scores(2, classes, 3, 20, dtype=torch.float64)
    preds = preds if from_logits else preds.softmax(1) if classes > 1 else preds.sigmoid()
    target = [blobs(3, 3, 20), torch.tensor([[1], [2], [2]]).expand(1, 3, 20)]
    expected = pair_by_pair(preds, target, (0, 3), from_logits)
    assert_within(run(preds, target, ignore_index=[0, 3], from_logits=from_logits), expected, 1e-12)


@pytest.mark.parametrize(("classes", "from_logits"), [(1, True), (3, True), (3, False)])
def test_gradcheck(backend, device, classes, from_logits):
    preds, target = scores(1, classes, 3, 4, dtype=torch.float64), blobs(1, 2, 3, 4).to(device)
    preds = (preds if from_logits else preds.softmax(1)).to(device).requires_grad_()
    loss = SoftEPRLoss(pairs="all", ignore_index=0, from_logits=from_logits, backend=backend, validate_args=False)
    assert torch.autograd.gradcheck(lambda preds: loss(preds, target), preds, fast_mode=backend == "triton")


def test_one_hot_input_gives_one_minus_epr(run):
    labels, target = blobs(2, 40, 70), blobs(2, 3, 40, 70, seed=1)
    epr = F.extended_probabilistic_rand(labels, target, pairs="all", ignore_index=0, reduction="none")
    assert_close(
        run(one_hot(labels).movedim(-1, 1).float(), target, ignore_index=0, from_logits=False)[0], 1 - epr
    )


@pytest.fixture(scope="module")
def two_million_pixels():
    """Logits that bfloat16 holds exactly, their target, and the right answer."""
    target = blobs(1, 1, 1415, 1417, noise=0.001)
    logits = (scores(1, 2, 1415, 1417) + 4 * (target % 2) * torch.tensor([1, -1])[:, None, None]).bfloat16()
    return logits, target, by_autograd(closed_form, logits, target, (0,))


@pytest.mark.large
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_two_million_pixels(run, two_million_pixels, dtype):
    logits, target, expected = two_million_pixels
    loss, gradient = run(logits.to(dtype), target, ignore_index=0)
    assert_within([loss], expected[:1], 1e-6)
    assert_within([gradient], expected[1:], max(1e-5, torch.finfo(dtype).eps))


@pytest.mark.large
def test_a_region_for_every_two_pixels(run):
    """A table of regions by pixels would take 60 GB."""
    ids = torch.randperm(300 * 600, generator=torch.Generator().manual_seed(0)).view(1, 1, 300, 600) // 2
    logits, target = scores(1, 2, 300, 600), (ids - 45_000) * 2**47
    assert_within(run(logits, target), by_autograd(closed_form, logits, target), 1e-5)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.uint16, torch.int32, torch.uint64])
def test_labels_of_any_dtype(run, dtype):
    logits, target, top = scores(1, 3, 5, 6), blobs(1, 1, 5, 6), min(torch.iinfo(dtype).max, 2**63 - 1)
    expected = pair_by_pair(logits, target, (0,))
    assert_within(run(logits, (top - target).to(dtype), ignore_index=[top, -1000]), expected, 1e-5)


def test_flips_transposition_and_strides_change_nothing(run):
    logits, target = scores(2, 4, 37, 45), blobs(2, 2, 37, 45)
    loss, gradient = run(logits, target)
    for view in (lambda x: x.flip(-1), lambda x: x.mT, lambda x: x.contiguous(memory_format=torch.channels_last)):
        assert_within(run(view(logits), view(target)), (loss, view(gradient)), 1e-5)


def test_a_volume_is_its_pixels(run):
    logits, target = scores(1, 3, 4, 5, 6), blobs(1, 2, 4, 5, 6)
    loss, gradient = run(logits.flatten(2, 3), target.flatten(2, 3))
    assert_within(run(logits, target, spatial_dims=3), (loss, gradient.view_as(logits)), 0)


@pytest.mark.parametrize("labelled", [0, 1])
def test_an_image_without_a_pair_has_no_loss_and_no_gradient(run, labelled):
    target = torch.full((1, 5, 6), -100)
    target[0, 0, :labelled] = 7
    loss, gradient = run(scores(1, 3, 5, 6), target)
    assert not loss.any()
    assert not gradient.any()


def test_just_the_labelled_pixels_get_a_gradient(run):
    target = blobs(1, 30, 50)
    assert torch.equal(run(scores(1, 3, 30, 50), target, ignore_index=1)[1].ne(0).any(1), target != 1)


@pytest.mark.parametrize("label", [0, -100], ids=["labelled", "ignored"])
def test_nan_reaches_the_loss_of_its_own_image(run, label):
    logits, target = scores(2, 3, 5, 6), blobs(2, 5, 6)
    logits[0, 1, 2, 3], target[0, 2, 3] = torch.nan, label
    assert run(logits, target)[0].isnan().tolist() == [True, False]


def test_huge_logits_and_a_masked_class(run):
    logits, target = scores(1, 4, 5, 6), blobs(1, 1, 5, 6)
    logits[:, 0], logits[..., 0] = -torch.inf, 1e30 * logits[..., 0]
    assert_within(run(logits, target), pair_by_pair(logits, target), 1e-5)


def test_the_same_on_any_threads_without_grad_and_under_autocast(run, backend, device):
    logits, target = scores(1, 8, 96, 100).softmax(1), blobs(1, 2, 96, 100)
    expected, threads = run(logits, target, from_logits=False), torch.get_num_threads()
    try:
        torch.set_num_threads(1 if threads > 1 else 2)
        with torch.autocast(device.type, torch.bfloat16):
            assert_within(run(logits, target, from_logits=False), expected, 1e-6)
    finally:
        torch.set_num_threads(threads)
    criterion = SoftEPRLoss(pairs="all", from_logits=False, backend=backend)
    assert criterion(logits.to(device), target.to(device)).item() == expected[0].item()


def test_compiles_as_one_graph(any_device):
    criterion = SoftEPRLoss(pairs="all", ignore_index=0)
    logits, target = scores(1, 3, 5, 6).to(any_device).requires_grad_(), blobs(1, 1, 5, 6)
    loss = torch.compile(criterion, fullgraph=True, backend="aot_eager")(logits, target.to(any_device))
    actual = loss[None].cpu(), torch.autograd.grad(loss, logits)[0].cpu()
    assert_within(actual, pair_by_pair(logits.detach().cpu(), target, (0,)), 1e-5)


def test_groups_of_classes_give_the_same_bits(monkeypatch):
    given = request(scores(1, 5, 1, 6, 7), blobs(1, 2, 1, 6, 7), ignore_index=0)
    expected = pooled.pooled_sums(given)
    monkeypatch.setattr(pooled, "_VALUES_AT_ONCE", 100)
    assert_close(pooled.pooled_sums(given), expected, rtol=0, atol=0)


def test_the_portable_sums_suit_a_gpu():
    """Meta tensors have no values to wait for. MPS has no float64, and CUDA adds floats in any order in these."""
    unordered = ("index_add", "index_put", "scatter", "cumsum", "bincount")

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
            result = operator(*args, **kwargs or {})
            if isinstance(result, torch.Tensor) and result.is_floating_point():
                assert result.dtype != torch.float64
                assert not any(name in str(operator) for name in unordered)
            return result

    preds, target = scores(2, 3, 1, 5, 6).to("meta"), blobs(2, 2, 1, 5, 6).to("meta")
    with Watch():
        assert pooled.pooled_sums(request(preds, target, ignore_index=0)).gradient.shape == preds.shape
