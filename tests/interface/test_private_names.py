"""A private name of PyTorch or torchmetrics may go. We then take the public way, or a test fails."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torchmetrics import Metric

import epr_torch
from epr_torch import functional as F
from epr_torch._state import metric
from tests.scenes import blobs, scores

# These have no public equal. The hooks are overridden, and the attributes are read or set.
HOOKS = {"_reduce_states", "_apply", "_save_to_state_dict", "_load_from_state_dict"}
ATTRIBUTES = {"_computed", "_update_count", "_is_synced", "_persistent"}


class Bare(Metric):
    update = compute = lambda self: None


@pytest.mark.parametrize("name", sorted(HOOKS | ATTRIBUTES))
def test_a_name_without_a_public_equal_still_exists(name):
    assert hasattr(Bare(), name)


def test_the_state_uses_no_other():
    nodes = [
        node
        for path in Path(metric.__file__).parent.glob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
    ]
    used = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    used |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    private = {name for name in dir(Bare()) if name.startswith("_") and not name.endswith("__")}
    assert used & private == HOOKS | ATTRIBUTES


def test_the_import_and_an_update_work_without_the_compilers_names():
    script = """
import torch, torch._dynamo, torchmetrics
del torch._disable_dynamo, torch._dynamo.eval_frame.skip_code
from epr_torch import ExtendedProbabilisticRand
metric = ExtendedProbabilisticRand(backend="torch")
metric.update(torch.eye(3), torch.eye(3))
print(metric.compute().item())
"""
    root = Path(epr_torch.__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", script], cwd=root, text=True).strip() == "1.0"


@pytest.mark.skipif(not hasattr(torch.func, "debug_unwrap"), reason="the public way came with PyTorch 2.7")
def test_torch_func_is_refused_without_its_private_flag(monkeypatch):
    class Hidden:
        """PyTorch itself needs the flag, so only our module loses it."""

        _C, func, compiler = object(), torch.func, torch.compiler

    logits, target = scores(1, 3, 5, 6), blobs(1, 5, 6)
    expected = F.soft_epr_loss(logits, target)
    monkeypatch.setattr(epr_torch._torch, "torch", Hidden)
    assert F.soft_epr_loss(logits, target) == expected
    with pytest.raises(NotImplementedError, match=r"torch\.func"):
        torch.func.grad(F.soft_epr_loss)(logits, target)


def test_a_compiler_that_hides_fullgraph_gets_a_graph_break(monkeypatch):
    monkeypatch.delattr("torch._dynamo.symbolic_convert.InstructionTranslator")
    assert epr_torch._torch.graph_must_stay_whole() is False
