"""The public names are exactly those in the reference, and their options stay keyword-only."""

import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import epr_torch

REFERENCE = (Path(__file__).parents[1] / "docs/reference.md").read_text()
GROUPS = dict(re.findall(r"^- `([A-Z]+)` is `(.*)`", REFERENCE, re.MULTILINE))
# Each name's parameters as the reference spells them, by its module and its name.
DOCUMENTED = {
    (module, name): re.sub("[A-Z]+", lambda group: GROUPS[group[0]], parameters)
    for module, section in re.findall(r"^## `(.*?)`$(.*?)(?=^## )", REFERENCE, re.MULTILINE | re.DOTALL)
    for name, parameters in re.findall(r"^- `(\w+)(\(.*?\))?`", section, re.MULTILINE)
}
each_callable = pytest.mark.parametrize(
    ("module", "name"), [row for row in DOCUMENTED if not row[1].endswith("Warning")]
)


def test_the_public_names_are_the_documented_ones():
    modules = [f"epr_torch.{m.name}" for m in pkgutil.iter_modules(epr_torch.__path__) if m.name[0] != "_"]
    exported = set()
    for module in map(importlib.import_module, ["epr_torch", *modules]):
        # `metrics` and `loss` only define what the top level exports.
        home = "epr_torch" if module.__name__ in ("epr_torch.metrics", "epr_torch.loss") else module.__name__
        exported |= {(home, name) for name in module.__all__ if not inspect.ismodule(getattr(module, name))}
    assert exported == set(DOCUMENTED)


@each_callable
def test_the_reference_gives_the_signature(module, name):
    parameters = inspect.signature(getattr(importlib.import_module(module), name)).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty, default=parameter.empty) for parameter in parameters]
    assert DOCUMENTED[module, name] == str(inspect.Signature(bare))


@each_callable
def test_options_are_keyword_only_and_share_their_defaults(module, name):
    defaults = {"alpha": 0.55, "beta": None, "regions": "label", "granularity": None, "pairs": "awps"}
    defaults |= {"input_format": "index", "backend": "auto", "validate_args": True, "reduction": "mean"}
    defaults |= {"spatial_dims": 2, "threshold": None, "upsample": False, "balanced": False, "return_terms": False}
    defaults |= {"ignore_index": -100 if "loss" in name.lower() else None, "window": None}
    function = getattr(importlib.import_module(module), name)
    assert function.__doc__
    for parameter in inspect.signature(function).parameters.values():
        if parameter.default is not parameter.empty:
            assert parameter.kind is parameter.KEYWORD_ONLY
        if parameter.name in defaults and parameter.kind is parameter.KEYWORD_ONLY:
            assert parameter.default == defaults[parameter.name]
