"""Options can be read, show in `repr`, and cannot be assigned."""

import copy
import inspect

import pytest
import torch
from torch import nn

import epr_torch
from epr_torch import ExtendedProbabilisticRand, SoftEPRLoss
from tests.scenes import blobs, scores

CLASSES = [getattr(epr_torch, name) for name in (*epr_torch.metrics.__all__, "SoftEPRLoss")]
each_class = pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)


def built(cls):
    return cls(3) if cls is epr_torch.ClasswiseEPR else cls()


def defaults(cls):
    return {p.name: p.default for p in inspect.signature(cls).parameters.values() if p.kind is p.KEYWORD_ONLY}


@each_class
def test_defaults_can_be_read_and_do_not_show(cls):
    module, expected = built(cls), defaults(cls)
    if "beta" in expected:
        expected["beta"] = 0.55 / 10
    assert {name: getattr(module, name) for name in expected} == expected
    assert expected.keys() <= set(dir(module))
    assert repr(module) == f"{cls.__name__}({'num_classes=3' if cls is epr_torch.ClasswiseEPR else ''})"


@pytest.mark.parametrize(
    "text",
    [
        "ExtendedProbabilisticRand(alpha=0.8, ignore_index=(0, 255), threshold=0.0, return_terms=True)",
        "ExtendedProbabilisticRand(beta=0.1, granularity=(2.0, 3.0, 4.0), balanced=True, spatial_dims=3)",
        "ClasswiseEPR(num_classes=19, average='none', window=5, ignore_index=255)",
        "VariationOfInformation(ignore_index=0, return_terms=True)",
        "SoftEPRLoss(pairs='all', ignore_index=None, from_logits=False, reduction='sum')",
    ],
)
def test_repr_builds_the_same_object(text):
    module = eval(text, {cls.__name__: cls for cls in CLASSES})
    assert repr(module) == repr(copy.deepcopy(module)) == text


@each_class
def test_assigning_an_option_raises(cls):
    module = built(cls)
    for name, value in defaults(cls).items():
        if name != "reduction":
            with pytest.raises(AttributeError, match=rf"new {cls.__name__}\({name}="):
                setattr(module, name, value)


def test_the_losss_reduction_can_be_assigned():
    criterion = SoftEPRLoss()
    criterion.reduction = "none"
    assert criterion(scores(2, 3, 5, 6), blobs(2, 5, 6)).shape == (2,)
    assert repr(criterion) == "SoftEPRLoss(reduction='none')"


def test_an_option_of_another_class_is_no_attribute():
    assert not hasattr(epr_torch.AdjustedRand(), "alpha")


OWN = {
    "a number": (setattr, 0.25),
    "a parameter": (setattr, nn.Parameter(torch.ones(()))),
    "a module": (setattr, nn.Identity()),
    "a buffer": (lambda module, *entry: module.register_buffer(*entry), torch.ones(3)),
    "an added module": (lambda module, *entry: module.add_module(*entry), nn.Identity()),
}


@pytest.mark.parametrize("cls", [ExtendedProbabilisticRand, SoftEPRLoss])
@pytest.mark.parametrize(("keep", "value"), OWN.values(), ids=OWN)
def test_a_subclass_keeps_its_own_attribute_and_our_score(cls, keep, value):
    class Mine(cls):
        def __init__(self):
            self.beta = "set early"
            super().__init__(ignore_index=1)
            keep(self, "alpha", value)

    module, inputs = Mine(), (scores(2, 3, 5, 6), blobs(2, 5, 6))
    assert module.alpha is value
    assert (module.beta, module.ignore_index) == ("set early", 1)
    assert module(*inputs) == cls(ignore_index=1)(*inputs)


def test_a_number_of_classes_is_not_needed():
    with pytest.raises(ValueError, match=r"Leave `num_classes` out.*`ClasswiseEPR`"):
        ExtendedProbabilisticRand(num_classes=19)
