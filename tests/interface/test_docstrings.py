"""`help` on a public class or function tells all, without sending the reader elsewhere."""

import inspect
import re

import pytest

import epr_torch
from epr_torch import awps
from epr_torch import functional as F
from tests.scenes import SCORES

CLASSES = [getattr(epr_torch, name) for name in (*epr_torch.metrics.__all__, "SoftEPRLoss")]
PUBLIC = [*CLASSES, *SCORES, F.soft_epr_loss, awps.measure_granularity]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_it_gives_the_shapes_every_option_and_an_example(public):
    text = inspect.getdoc(public)
    options = [name for name in inspect.signature(public).parameters if name not in ("preds", "target")]
    assert re.findall(r"^    (\w+): ", text.partition("Args:")[2], re.MULTILINE) == options
    assert re.search(r"Shapes:.*\(B, H, W\).*Example:.*>>> ", text, re.DOTALL)
    assert not re.search(r"\{\w+\}", text)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("ExtendedProbabilisticRand", "sum(f * w) / V"),
        ("ProbabilisticRand", "(EPR + 1) / 2"),
        ("AdjustedRand", "(n - t j / V)"),
        ("AdaptedRandError", "1 - 2 n / (t + j)"),
        ("VariationOfInformation", "H(S | G) + H(G | S)"),
        ("SegmentationCovering", "best IoU"),
        ("SoftEPRLoss", "2 <p_i, p_j> - 1"),
    ],
)
def test_a_class_gives_its_formula(name, formula):
    assert formula in getattr(epr_torch, name).__doc__
