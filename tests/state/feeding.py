"""The metrics, a batch for them, and what they should give."""

import io

import torch

from epr_torch import (
    AdaptedRandError,
    AdjustedRand,
    ExtendedProbabilisticRand,
    ProbabilisticRand,
    SegmentationCovering,
    VariationOfInformation,
    functional,
)
from tests.scenes import blobs

FUNCTIONS = {
    ExtendedProbabilisticRand: functional.extended_probabilistic_rand,
    ProbabilisticRand: functional.probabilistic_rand,
    VariationOfInformation: functional.variation_of_information,
    SegmentationCovering: functional.segmentation_covering,
    AdjustedRand: functional.adjusted_rand,
    AdaptedRandError: functional.adapted_rand_error,
}
PREDS, TARGET = blobs(7, 14, 18, seed=1), blobs(7, 14, 18, seed=2)
epr = functional.extended_probabilistic_rand


def expected(cls, images=slice(None), **options):
    return FUNCTIONS[cls](PREDS[images], TARGET[images], **options)


def fed(metric, images=slice(None)):
    metric.update(PREDS[images], TARGET[images])
    return metric


def saved(metric):
    metric.persistent(True)
    file = io.BytesIO()
    torch.save(metric.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)
