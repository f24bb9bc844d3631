"""The measures and the loss as functions."""

from epr_torch.functional._classes import class_confusion, classwise_epr
from epr_torch.functional._disagreement import disagreement_map
from epr_torch.functional._epr import (
    EPRTerms,
    epr_terms,
    extended_probabilistic_rand,
    pair_confusion,
    probabilistic_rand,
)
from epr_torch.functional._rand import adapted_rand_error, adjusted_rand, extended_rand_index, rand_index
from epr_torch.functional._regions import VOITerms, segmentation_covering, variation_of_information, voi_terms
from epr_torch.functional._soft import soft_epr_loss

__all__ = [
    "EPRTerms",
    "VOITerms",
    "adapted_rand_error",
    "adjusted_rand",
    "class_confusion",
    "classwise_epr",
    "disagreement_map",
    "epr_terms",
    "extended_probabilistic_rand",
    "extended_rand_index",
    "pair_confusion",
    "probabilistic_rand",
    "rand_index",
    "segmentation_covering",
    "soft_epr_loss",
    "variation_of_information",
    "voi_terms",
]
