"""A window in pixels, and the balanced loss that goes with it."""

import pytest
import torch
from torch.nn.functional import one_hot

import epr_torch
from epr_torch import ExtendedProbabilisticRand, SoftEPRLoss
from epr_torch import functional as F
from tests import reference
from tests.scenes import blobs, scores

each_kind_of_pairs = pytest.mark.parametrize("pairs", [{"window": 3}, {"pairs": "all"}], ids=["window", "all"])


def differentiate(preds, target, device="cpu", **options):
    preds = preds.detach().to(device).requires_grad_()
    loss = F.soft_epr_loss(preds, target.to(device), **options)
    return loss.detach().cpu(), torch.autograd.grad(loss, preds)[0].cpu()


def pair_by_pair(logits, target, ignore=(), **options):
    logits = logits.detach().double().requires_grad_()
    p = logits.softmax(1) if logits.shape[1] > 1 else logits.sigmoid()
    images = zip(p, target.view(len(p), -1, *p.shape[2:]), strict=True)
    loss = torch.stack([reference.soft_loss(*image, ignore, **options) for image in images]).mean()
    return loss.detach().float(), torch.autograd.grad(loss, logits)[0].float()


@pytest.mark.parametrize(
    ("window", "offsets"), [(2, range(2)), (5, range(5)), (10, range(0, 10, 3)), (25, range(0, 25, 5))]
)
def test_the_offsets_in_a_row(window, offsets):
    row = torch.zeros(1, 40, dtype=torch.int64)
    expected = sum(len(range(0, 40 - dx, 2)) for dx in offsets[1:])
    assert F.epr_terms(row, row, window=window).num_pairs == expected


@pytest.mark.parametrize(
    ("sides", "window"),
    [((7, 9), 5), ((9, 14), (2, 12)), ((3, 4), 40), ((4, 3, 5), (3, 2, 4)), ((5, 1, 12), (2, 9, 10))],
)
def test_counts_match_the_reference(backend, device, sides, window):
    pred, target = blobs(*sides, noise=0.2), blobs(2, *sides, seed=1)
    options = {"window": window, "ignore_index": 0, "spatial_dims": len(sides), "backend": backend}
    table = F.pair_confusion(pred.to(device), target.to(device), **options)
    assert table.tolist() == [reference.confusion(pred, target, (0,), window=window)]


def test_every_pixel_gets_a_gradient():
    _, gradient = differentiate(scores(1, 3, 30, 30), blobs(1, 30, 30), window=20)
    assert gradient[..., 5:-5, 5:-5].abs().sum(1).all()


@pytest.mark.parametrize("window", [1, 0, -5, 5.0, True, "5", (5,), (5, 5, 5), (5, 1), (), 2**30 + 1])
def test_a_bad_window_is_refused(window):
    with pytest.raises(ValueError, match="`window` must be"):
        ExtendedProbabilisticRand(window=window)


@pytest.mark.parametrize(
    "other",
    [{"pairs": "all"}, {"alpha": 1}, {"beta": 0.1}, {"regions": "connected"}, {"granularity": (4, 4)}],
    ids=str,
)
def test_an_option_that_a_window_would_override_is_refused(other):
    with pytest.raises(ValueError, match=f"`{next(iter(other))}` would have no effect"):
        SoftEPRLoss(window=5, **other)


def test_the_window_is_a_setting_in_any_spelling():
    metric = ExtendedProbabilisticRand(window=5)
    metric.merge_state(ExtendedProbabilisticRand(window=torch.tensor([5, 5]), beta=0.055))
    assert (metric.window, repr(metric)) == (5, "ExtendedProbabilisticRand(window=5)")
    for other in (None, (5, 6)):
        with pytest.raises(ValueError, match="window="):
            metric.merge_state(ExtendedProbabilisticRand(window=other))


CASES = {
    "plain": (scores(2, 3, 5, 6), blobs(2, 5, 6), ()),
    "annotators who ignore": (scores(1, 4, 5, 6), blobs(1, 3, 5, 6), (0,)),
    "one channel": (scores(1, 1, 5, 6), blobs(1, 5, 6), (1,)),
    "one region": (scores(1, 3, 5, 6), torch.zeros(1, 5, 6, dtype=torch.int64), ()),
    "singletons": (scores(1, 3, 5, 6), torch.arange(30).view(1, 5, 6), ()),
    "a volume": (scores(1, 2, 3, 4, 4), blobs(1, 3, 4, 4), (0,)),
}


@each_kind_of_pairs
@pytest.mark.parametrize(("logits", "target", "ignore"), CASES.values(), ids=CASES)
def test_the_balanced_loss_matches_the_reference(backend, device, logits, target, ignore, pairs):
    options = {"ignore_index": ignore, "spatial_dims": logits.ndim - 2, "backend": backend}
    actual = differentiate(logits, target, device, balanced=True, **pairs, **options)
    expected = pair_by_pair(logits, target, ignore, balanced=True, **pairs)
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=5e-7)


@each_kind_of_pairs
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_is_rounded_once(backend, device, dtype, pairs):
    logits, target = scores(1, 3, 5, 6).to(dtype), blobs(1, 5, 6)
    loss, gradient = differentiate(logits, target, device, balanced=True, backend=backend, **pairs)
    expected = pair_by_pair(logits, target, balanced=True, **pairs)
    torch.testing.assert_close(loss, expected[0])
    torch.testing.assert_close(gradient, expected[1].to(dtype), rtol=torch.finfo(dtype).eps, atol=1e-6)


@each_kind_of_pairs
def test_gradcheck(backend, device, pairs):
    logits, target = (
        scores(1, 2, 4, 5, dtype=torch.float64).to(device).requires_grad_(),
        blobs(1, 3, 4, 5).to(device),
    )
    criterion = SoftEPRLoss(balanced=True, ignore_index=0, backend=backend, **pairs)
    assert torch.autograd.gradcheck(lambda x: criterion(x, target), logits, fast_mode=backend == "triton")


@each_kind_of_pairs
def test_it_is_one_minus_balanced_epr_and_one_for_trivial_predictions(pairs):
    labels, target = blobs(2, 9, 12), blobs(2, 2, 9, 12, seed=1)
    criterion = SoftEPRLoss(balanced=True, from_logits=False, **pairs)
    expected = 1 - F.extended_probabilistic_rand(labels, target, balanced=True, **pairs)
    p = one_hot(labels).movedim(-1, 1).float()
    torch.testing.assert_close(criterion(p, target), expected)
    for trivial in (torch.full_like(p, 0.25), one_hot(0 * labels, 4).movedim(-1, 1).float()):
        torch.testing.assert_close(criterion(trivial, target), torch.tensor(1.0))


@each_kind_of_pairs
def test_an_image_without_a_vote_is_left_out(backend, device, pairs):
    logits, target = scores(2, 3, 4, 5), blobs(2, 4, 5)
    target[1] = -100
    loss, gradient = differentiate(logits, target, device, balanced=True, backend=backend, **pairs)
    torch.testing.assert_close((loss, gradient[:1]), pair_by_pair(logits[:1], target[:1], balanced=True, **pairs))
    assert not gradient[1].any()


def test_it_compiles_whole():
    torch.compiler.reset()
    logits, target = scores(1, 3, 8, 9).requires_grad_(), blobs(1, 8, 9)
    compiled = torch.compile(F.soft_epr_loss, fullgraph=True, backend="aot_eager")
    for window in (3, 5, (4, 6)):
        loss = compiled(logits, target, window=window, balanced=True)
        actual = loss.detach(), torch.autograd.grad(loss, logits)[0]
        torch.testing.assert_close(actual, pair_by_pair(logits, target, window=window, balanced=True))


@pytest.mark.filterwarnings("error")
def test_the_warning_about_collapse_is_for_the_default_window_alone():
    logits, cells = scores(1, 3, 32, 32), torch.arange(64).view(1, 8, 8).kron(torch.ones(4, 4, dtype=torch.int64))
    assert SoftEPRLoss(window=5, balanced=True)(logits, cells) > 0
    with pytest.warns(epr_torch.InputWarning, match="collapse.*`window`"):
        SoftEPRLoss()(logits, cells)
