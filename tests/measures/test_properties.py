"""Every back end against the plain reference, on seeded random input."""

import pytest
import torch

from epr_torch import awps
from epr_torch import functional as F
from tests import reference
from tests.scenes import blobs, random_case, scores

SEEDS = range(30)


def close(value):
    return pytest.approx(value, abs=1e-7, nan_ok=True)


@pytest.mark.parametrize("seed", SEEDS)
def test_score_and_terms_match_the_reference(backend, device, seed):
    pred, target, ignore, options = random_case(seed)
    expected = reference.terms(pred, target, ignore, **options)
    inputs = pred.to(device), target.to(device)
    options |= {"ignore_index": ignore, "backend": backend, "input_format": "annotators"}

    terms = F.epr_terms(*inputs, **options)
    assert {name: value.item() for name, value in terms._asdict().items()} == close(expected)
    assert (terms.rpp + terms.rmm + terms.rpm).item() == pytest.approx(expected["epr"], abs=3e-7, nan_ok=True)
    epr = F.extended_probabilistic_rand(*inputs, reduction="none", **options)
    torch.testing.assert_close(epr, terms.epr, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "seed", [*SEEDS[:10], *(pytest.param(seed, marks=pytest.mark.large) for seed in SEEDS[10:])]
)
def test_the_pair_confusion_table_matches_the_reference(backend, device, seed):
    pred, target, ignore, options = random_case(seed)
    expected = reference.confusion(pred, target, ignore, **options)
    options |= {"ignore_index": ignore, "backend": backend, "input_format": "annotators"}
    assert F.pair_confusion(pred.to(device), target.to(device), **options).tolist() == [expected]


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_pr_and_balanced_epr_match_the_reference(backend, device, seed):
    pred, target, ignore, options = random_case(seed)
    epr, table = (
        reference.terms(pred, target, ignore, **options)["epr"],
        reference.confusion(pred, target, ignore, **options),
    )
    inputs = pred.to(device), target.to(device)
    options |= {"ignore_index": ignore, "backend": backend, "input_format": "annotators"}
    assert F.probabilistic_rand(*inputs, **options).item() == close((epr + 1) / 2)
    assert F.extended_probabilistic_rand(*inputs, balanced=True, **options).item() == close(
        reference.balanced(table)
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_loss_and_gradient_match_plain_autograd(backend, device, seed):
    _, target, ignore, options = random_case(seed)
    classes, from_logits = (1, 2, 3, 5, 9)[seed % 5], seed % 3 > 0
    dtype, tolerance = [(torch.float32, 2e-6), (torch.float64, 1e-12)][seed % 2]

    def activate(logits):
        return logits.softmax(1) if classes > 1 else logits.sigmoid()

    values = scores(1, classes, *target.shape[1:], seed=seed, dtype=dtype)
    values = values if from_logits else activate(values)
    plain = values.double().clone().requires_grad_()
    expected = reference.soft_loss((activate(plain) if from_logits else plain)[0], target, ignore, **options)
    expected.backward()

    preds = values.to(device).requires_grad_()
    options |= {"ignore_index": ignore, "backend": backend, "input_format": "annotators"}
    loss = F.soft_epr_loss(preds, target[None].to(device), from_logits=from_logits, **options)
    loss.backward()
    assert loss.dtype == dtype
    assert loss.item() == pytest.approx(expected.item(), abs=tolerance)
    scale = plain.grad.abs().max().item()
    torch.testing.assert_close(preds.grad.cpu().double(), plain.grad, rtol=0, atol=5 * tolerance * scale)


@pytest.mark.parametrize("seed", SEEDS[:12])
def test_disagreement_map_matches_the_reference(backend, device, seed):
    pred, target, ignore, options = random_case(seed)
    expected = reference.disagreement(pred, target, ignore, **options)
    inputs = pred.to(device), target.to(device)
    options |= {"ignore_index": ignore, "backend": backend, "input_format": "annotators"}
    maps = F.disagreement_map(*inputs, **options)
    torch.testing.assert_close(maps.cpu(), expected[None].float(), rtol=1e-6, atol=0)
    assert maps.sum().item() == pytest.approx(-F.epr_terms(*inputs, **options).rpm.nan_to_num().item(), abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS[:5])
def test_renaming_labels_changes_nothing(backend, device, seed):
    pred, target = blobs(2, 11, 14, seed=seed).to(device), blobs(2, 2, 11, 14, seed=seed + 50).to(device)
    names = torch.randint(-(2**62), 2**62, (2, 4), generator=torch.Generator().manual_seed(seed)).to(device)
    before = F.epr_terms(pred, target, backend=backend, ignore_index=2)
    after = F.epr_terms(names[0][pred], names[1][target], backend=backend, ignore_index=names[1][2])
    assert all(map(torch.equal, before, after))


@pytest.mark.parametrize("regions", ["label", "connected"])
@pytest.mark.parametrize("seed", SEEDS)
def test_granularity_matches_the_reference(seed, regions):
    pred, target, ignore, _ = random_case(seed)
    for planes in (target, pred[None]):
        measured = awps.measure_granularity(planes[None], regions=regions, ignore_index=ignore)
        assert measured[0].tolist() == pytest.approx(
            reference.granularity_of(planes, ignore, regions), nan_ok=True
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_offsets_give_the_reference_pairs_and_none_twice(seed):
    _, target, _, options = random_case(seed)
    size = options.get("granularity", (9.5, 14.2))
    window = {"alpha": options["alpha"], "beta": options["beta"]}
    height, width = target.shape[1:]
    pairs = [
        ((y, x), (y + dy, x + dx))
        for parity, sweep in enumerate(awps.offsets(size, **window))
        for dy, dx in sweep.tolist()
        for y in range(parity, height - dy, 2)
        for x in range(parity, width, 2)
        if 0 <= x + dx < width
    ]
    assert sorted(pairs) == sorted(reference.pairs_of(target, granularity=size, **window))
    assert len({frozenset(pair) for pair in pairs}) == len(pairs)
