"""Data flows one way, and so do imports."""

import ast
from pathlib import Path

import pytest

import epr_torch

PACKAGE = Path(epr_torch.__file__).parent
# A room imports from itself and from the floors before its own.
FLOORS = [
    {"_warnings", "_torch", "__version__"},
    {"_options"},
    {"_settings", "_attributes", "_inputs"},
    {"_awps"},
    {"_backends"},
    {"_measures"},
    {"_state", "functional", "awps"},
    {"metrics", "loss"},
    {"__init__"},
    {"io", "plot", "lightning"},
    {"_bsds"},
    {"_cli"},
    {"__main__"},
]
FLOOR = {room: floor for floor, rooms in enumerate(FLOORS) for room in rooms}


def rooms_imported(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    rooms = {name.split(".")[1] for name in names if name.startswith("epr_torch.")}
    return {room if room in FLOOR else "__init__" for room in rooms}


def test_every_form_of_import_is_seen():
    source = (
        "import epr_torch.io\nfrom epr_torch import _state, SoftEPRLoss\ndef f(): from epr_torch._cli.x import y"
    )
    assert rooms_imported(source) == {"io", "_state", "__init__", "_cli"}


@pytest.mark.parametrize("room", sorted(FLOOR.keys() - {"__version__"}))
def test_a_room_imports_only_from_earlier_floors(room):
    paths = [*PACKAGE.glob(f"{room}.py"), *PACKAGE.glob(f"{room}/**/*.py")]
    assert paths
    imported = set().union(*(rooms_imported(path.read_text(encoding="utf-8")) for path in paths))
    assert {other for other in imported - {room} if FLOOR[other] >= FLOOR[room]} == set()


def test_every_room_has_a_floor():
    rooms = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert rooms == FLOOR.keys() - {"__version__"}
