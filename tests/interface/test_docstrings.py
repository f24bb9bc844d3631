"""`help` on a public class or function tells all, without sending the reader elsewhere."""

import ast
import inspect
import re
from functools import partial

import pytest

import epr_torch
from epr_torch import awps
from epr_torch import functional as F
from epr_torch._options import DEFAULTS
from tests.scenes import SCORES

CLASSES = [getattr(epr_torch, name) for name in (*epr_torch.metrics.__all__, "SoftEPRLoss")]
FUNCTIONS = [function.func if isinstance(function, partial) else function for function in SCORES]
PUBLIC = [*CLASSES, *FUNCTIONS, F.soft_epr_loss, awps.measure_granularity]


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
        ("ClasswiseEPR", "1 - merge - split"),
        ("AdjustedRand", "(n - t j / V)"),
        ("AdaptedRandError", "1 - 2 n / (t + j)"),
        ("VariationOfInformation", "H(S | G) + H(G | S)"),
        ("SegmentationCovering", "best IoU"),
        ("SoftEPRLoss", "2 <p_i, p_j> - 1"),
    ],
)
def test_a_class_gives_its_formula(name, formula):
    assert formula in getattr(epr_torch, name).__doc__


def described(public):
    """Each option's text in a docstring."""
    section = inspect.getdoc(public).partition("Args:\n")[2].partition("\n\n")[0]
    entries = (entry.partition(": ") for entry in re.split(r"\n(?=    \w)", section))
    return {name.strip(): " ".join(text.split()) for name, _, text in entries}


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_a_signature_has_the_defaults_of_the_options(public):
    expected = DEFAULTS | {"ignore_index": -100 if "loss" in public.__name__.lower() else None}
    given = {p.name: p.default for p in inspect.signature(public).parameters.values() if p.kind is p.KEYWORD_ONLY}
    given.pop("reduction", None)
    assert given == {name: expected[name] for name in given}


@pytest.mark.parametrize("option", sorted(DEFAULTS.keys() - {"return_terms"}))
def test_an_option_is_described_alike_everywhere(option):
    assert len({texts[option] for texts in map(described, PUBLIC) if option in texts}) == 1


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_every_option_is_passed_on_under_its_own_name(public):
    calls = [node for node in ast.walk(ast.parse(inspect.getsource(public))) if isinstance(node, ast.Call)]
    (call,) = (call for call in calls if ast.unparse(call.func) == "parse_options")
    options = inspect.signature(public).parameters.keys() - {"preds", "target", "reduction", "kwargs"}
    assert {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords} == {
        name: name for name in options
    }
