"""The private names of PyTorch that have no public equal, each with the reason."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def eager(function: Function) -> Function:
    """Keep `torch.compile` out of a function whose work depends on the data.

    `torch.compiler.disable` does that too, but it imports the compiler, which takes seconds and loads Triton.
    """

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in sys.modules:  # then nothing can be compiling
            return function(*args, **kwargs)
        return _run_uncompiled(wrapper, function, args, kwargs)

    return cast(Function, wrapper)


@torch._disable_dynamo
def _run_uncompiled(wrapper: Callable[..., Any], function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    # All wrappers share their code, so compiling it for each function would hit the recompile limit.
    torch._dynamo.eval_frame.skip_code(wrapper.__code__)
    return function(*args, **kwargs)


def under_torch_func() -> bool:
    """Whether `vmap`, `jvp` or the like is running. The public `debug_unwrap` is too new, and does not compile."""
    return torch._C._are_functorch_transforms_active()


def graph_must_stay_whole() -> bool:
    """Whether the compiler, which must be tracing, was given `fullgraph=True`.

    Call it through this module: PyTorch 2.5 overwrites a caller's global of this name with the result.
    """
    return torch._dynamo.symbolic_convert.InstructionTranslator.current_tx().one_graph


# What `torch.compiler.assume_constant_result` does, without its import of the compiler.
vars(graph_must_stay_whole)["_dynamo_marked_constant"] = True
