"""Data flows one way, and so do imports."""

import ast
from pathlib import Path

import pytest

import epr_torch

PACKAGE = Path(epr_torch.__file__).parent
# A subpackage or top-level module imports from itself and from the layers before its own.
LAYERS = [
    {"_warnings", "_torch", "__version__"},
    {"_options"},
    {"_awps"},
    {"_inputs"},
    {"_backends"},
    {"_measures"},
    {"_state", "functional", "awps"},
    {"metrics", "loss"},
    {"__init__"},
    {"io", "plot", "stats"},
    {"lightning", "_bsds"},
    {"_cli"},
    {"__main__"},
]
LAYER_OF = {module: layer for layer, modules in enumerate(LAYERS) for module in modules}


def modules_imported(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    modules = {name.split(".")[1] for name in names if name.startswith("epr_torch.")}
    return {module if module in LAYER_OF else "__init__" for module in modules}


def test_every_form_of_import_is_seen():
    source = (
        "import epr_torch.io\nfrom epr_torch import _state, SoftEPRLoss\ndef f(): from epr_torch._cli.x import y"
    )
    assert modules_imported(source) == {"io", "_state", "__init__", "_cli"}


@pytest.mark.parametrize("module", sorted(LAYER_OF.keys() - {"__version__"}))
def test_a_module_imports_only_from_earlier_layers(module):
    paths = [*PACKAGE.glob(f"{module}.py"), *PACKAGE.glob(f"{module}/**/*.py")]
    assert paths
    imported = set().union(*(modules_imported(path.read_text(encoding="utf-8")) for path in paths))
    assert {other for other in imported - {module} if LAYER_OF[other] >= LAYER_OF[module]} == set()


def test_every_module_has_a_layer():
    modules = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert modules == LAYER_OF.keys() - {"__version__"}
