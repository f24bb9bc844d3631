"""Pair counts and region sums: threads, stacks of slices, and memory."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from epr_torch import awps
from epr_torch import functional as F
from epr_torch._backends.numba import slices
from tests import reference
from tests.backends.test_backends import everything
from tests.scenes import blobs, scores


def peak_bytes(job):
    job()
    tracemalloc.start()  # the kernels allocate nothing, and this sees what NumPy does
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("images", "sides", "ignore"), [(1, (203, 331), None), (3, (203, 331), 0), (1, (21, 37, 70), 0)]
)
def test_it_matches_the_portable_back_end_on_any_number_of_threads(monkeypatch, threads, images, sides, ignore):
    monkeypatch.setattr(slices, "_STACK", 10_000)  # several stacks in each family, the last a smaller one
    inputs = blobs(images, *sides), blobs(images, 2, *sides, seed=1, noise=0), scores(images, 3, *sides)
    options = {"ignore_index": ignore, "beta": 0.13, "spatial_dims": len(sides)}
    portable = everything(*inputs, backend="torch", **options)
    results = []
    for count in (1, 2, 5):
        threads(count)
        results.append(everything(*inputs, backend="numba", **options))
        assert all(map(torch.equal, results[-1], results[0]))
    assert all(map(torch.equal, results[0][:-2], portable[:-2]))
    torch.testing.assert_close(results[0][-2:], portable[-2:], rtol=1e-5, atol=1e-10)


def test_it_serves_several_threads_at_once():
    batches = [(blobs(2, 200, 300, seed=seed), blobs(2, 200, 300, seed=seed + 9)) for seed in range(8)]
    expected = [F.extended_probabilistic_rand(*batch) for batch in batches]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda batch: F.extended_probabilistic_rand(*batch), batches)) == expected


def test_it_needs_no_more_memory_for_large_ids_or_more_pairs(threads):
    def peak(scale, **options):
        inputs = blobs(512, 512) * scale, blobs(512, 512, seed=1) * scale
        return peak_bytes(lambda: F.extended_probabilistic_rand(*inputs, **options))

    threads(1)
    assert peak(2**40) == pytest.approx(peak(1), rel=0.05)
    assert peak(1, beta=0.02) < 1.5 * peak(1, beta=0.2)  # about 80 times the pairs


def test_a_volume_needs_less_memory_than_one_of_its_inputs(threads):
    threads(1)
    preds, target = (blobs(128, 128, 128, labels=300, seed=seed, noise=0) for seed in range(2))
    assert peak_bytes(lambda: F.extended_probabilistic_rand(preds, target, spatial_dims=3)) < target.nbytes


@pytest.mark.parametrize("sides", [(9, 70), (40, 3), (4, 5, 34), (6, 1, 7), (7, 6, 1)], ids=str)
@pytest.mark.parametrize("labels", [2, 4, 9])
def test_the_components_of_noise(sides, labels):
    target = blobs(2, *sides, labels=labels, noise=1)
    options = {"regions": "connected", "ignore_index": 1, "spatial_dims": len(sides)}
    expected = reference.granularity_of(target, (1,), "connected")
    assert awps.measure_granularity(target[None], **options)[0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("regions", ["label", "connected"])
def test_small_images_score_together_as_they_do_alone(regions):
    preds, target = blobs(7, 50, 61, labels=300), blobs(7, 2, 50, 61, labels=6, seed=1, noise=0.001)
    target[3] = 0
    options = {"regions": regions, "ignore_index": 0}
    assert torch.equal(
        F.pair_confusion(preds, target, **options), F.pair_confusion(list(preds), target, **options)
    )


@pytest.mark.parametrize("ignore", [None, 0])
@pytest.mark.parametrize("granularity", [(9, 300), (40, 41)], ids=str)
def test_more_strips_and_offsets_than_are_listed_at_a_time(ignore, granularity):
    preds, target = blobs(1, 13, 4200, noise=0.2), blobs(1, 2, 13, 4200, seed=1)
    options = {"granularity": granularity, "beta": 0.025, "ignore_index": ignore}
    for score in (F.extended_probabilistic_rand, F.pair_confusion):
        assert torch.equal(*(score(preds, target, backend=backend, **options) for backend in ("numba", "torch")))
