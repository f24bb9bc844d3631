"""Seeded synthetic inputs, and what they are given to."""

import random
from functools import partial, update_wrapper

import torch

import epr_torch
from epr_torch import functional as F


def with_classes(public):
    """A function or class that needs the number of classes, to be called like the others."""
    return update_wrapper(partial(public, num_classes=256), public, updated=())


METRICS = {name: getattr(epr_torch, name) for name in epr_torch.metrics.__all__}
METRICS["ClasswiseEPR"] = with_classes(epr_torch.ClasswiseEPR)
# Every function that scores a prediction.
SCORES = [
    F.extended_probabilistic_rand,
    F.probabilistic_rand,
    F.pair_confusion,
    F.epr_terms,
    F.disagreement_map,
    F.adjusted_rand,
    F.adapted_rand_error,
    F.variation_of_information,
    F.voi_terms,
    F.segmentation_covering,
    with_classes(F.classwise_epr),
    with_classes(F.class_confusion),
]


def blobs(*shape, labels=4, seed=0, noise=0.03):
    """(..., H, W) maps of a few coarse regions, with some stray pixels."""
    generator = torch.Generator().manual_seed(seed)
    *outer, height, width = shape
    coarse = torch.randint(labels, (*outer, 3, 4), generator=generator)
    maps = coarse[..., torch.arange(height) * 3 // height, :][..., torch.arange(width) * 4 // width]
    stray = torch.rand(shape, generator=generator) < noise
    return torch.where(stray, torch.randint(labels, shape, generator=generator), maps)


def scores(*shape, seed=0, dtype=torch.float32):
    return 2 * torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def random_case(seed):
    """A small prediction, its annotations, the ignored labels and AWPS options, all drawn from `seed`."""
    rng = random.Random(seed)
    # Some are wider than a vector of the CPU kernels, and all parities of size and step turn up.
    height, width = rng.choice(
        [(rng.randint(1, 18), rng.randint(1, 18)), (rng.randint(2, 6), rng.randint(60, 150))]
    )
    pred = blobs(height, width, seed=seed, noise=rng.choice([0, 0.1, 1]))
    target = blobs(rng.choice([1, 1, 2, 3, 4]), height, width, seed=seed + 1000, noise=rng.choice([0, 0.05]))
    alpha = rng.choice([0.3, 0.55, 0.9, 1.7])
    options = {"alpha": alpha, "beta": alpha / rng.choice([1.5, 2, 3, 4, 6])}
    options |= rng.choice(
        [{}, {}, {"regions": "connected"}, {"granularity": (rng.uniform(1, 25), rng.uniform(1, 2 * width))}]
    )
    return pred, target, rng.choice([(), (0,), (1, 3)]), options


def random_volume(seed):
    """The same for a small volume. Some have an axis of length 1, and so one family of slices."""
    rng = random.Random(seed)
    sides = [rng.randint(2, 6), rng.randint(2, 7), rng.choice([rng.randint(2, 8), rng.randint(2, 8), 70])]
    rng.shuffle(sides)
    if seed % 4 == 3:
        sides[rng.randrange(3)] = 1
    annotators, (depth, height, width) = rng.choice([1, 1, 2, 3]), sides
    # Neighbouring slices are alike, so regions extend in depth too.
    slices = torch.arange(depth) * 2 // depth
    pred = blobs(2, height, width, seed=seed, noise=rng.choice([0, 0.1, 1]))[slices]
    target = blobs(annotators, 2, height, width, labels=6, seed=seed + 1000, noise=rng.choice([0, 0.05]))[
        :, slices
    ]
    options = {"alpha": (alpha := rng.choice([0.55, 0.9, 1.7])), "beta": alpha / rng.choice([1.5, 2, 3, 4])}
    options |= rng.choice([{}, {}, {"regions": "connected"}, {"granularity": [rng.uniform(1, n) for n in sides]}])
    return pred, target, rng.choice([(), (0,), (1, 3)]), options
