"""The private names of PyTorch that we use, each with the reason, and with a public way for when it is missing."""

import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])

# The public one imports the compiler, which takes seconds and loads Triton.
_disable: Any = getattr(torch, "_disable_dynamo", torch.compiler.disable)


def eager(function: Function) -> Function:
    """Keep `torch.compile` out of a function whose work depends on the data."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if "torch._dynamo" not in sys.modules:  # then nothing can be compiling
            return function(*args, **kwargs)
        return _run_uncompiled(wrapper, function, args, kwargs)

    return cast(Function, wrapper)


@_disable
def _run_uncompiled(wrapper: Callable[..., Any], function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    # All wrappers share their code. Without this it is compiled for each function, up to the recompile limit.
    with suppress(AttributeError):
        torch._dynamo.eval_frame.skip_code(wrapper.__code__)
    return function(*args, **kwargs)


def under_torch_func(tensor: torch.Tensor) -> bool:
    """Whether `vmap`, `jvp` or the like is running. The public way is too new for us, and does not compile."""
    if hasattr(torch._C, "_are_functorch_transforms_active"):
        return torch._C._are_functorch_transforms_active()
    return not torch.compiler.is_compiling() and torch.func.debug_unwrap(tensor) is not tensor


def graph_must_stay_whole() -> bool:
    """Whether the compiler, which must be tracing, says that it was given `fullgraph=True`.

    Call it through this module: PyTorch 2.5 overwrites a caller's global of this name with the result.
    """
    try:
        return torch._dynamo.symbolic_convert.InstructionTranslator.current_tx().one_graph
    except AttributeError:
        return False


# What `torch.compiler.assume_constant_result` does, without its import of the compiler.
vars(graph_must_stay_whole)["_dynamo_marked_constant"] = True
