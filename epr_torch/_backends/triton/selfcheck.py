"""A trial of each compiled kernel on the user's own device, driver and Triton, when it is first used.

Triton builds a binary for each combination of dtypes and constants, and one may be wrong while the others are
right. So a call that has launched a new binary holds its result back until the same method has agreed with the
portable back end on a tiny input of the same kind. Triton's interpreter has no binaries, and so no trials.
"""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from epr_torch._backends.choice import capturing
from epr_torch._backends.contract import Backend, KernelError
from epr_torch._backends.portable import PortableBackend
from epr_torch._backends.triton import runtime

Method = TypeVar("Method", bound=Callable[..., Any])

_passed: set[Any] = set()


def checked(sample: Callable[..., tuple[Any, ...]]) -> Callable[[Method], Method]:
    """For a back end's method. `sample` takes its arguments, and gives tiny ones of the same kind on the CPU.

    For a method of an instance, both begin with the annotations and the ignored labels.
    """

    def decorate(method: Method) -> Method:
        @wraps(method)
        def wrapper(owner: Any, *positional: Any, **named: Any) -> Any:
            result, binaries = runtime.recorded(method, owner, *positional, **named)
            if not binaries <= _passed:
                arguments = inspect.signature(method).bind(owner, *positional, **named).args[1:]
                _try_out(method, sample, owner, arguments, result, binaries)
            return result

        return cast(Method, wrapper)

    return decorate


def _try_out(method: Any, sample: Any, owner: Any, arguments: Any, result: Any, binaries: set[Any]) -> None:
    bound = isinstance(owner, Backend)
    given = (owner.target, owner.ignore, *arguments) if bound else arguments
    device = _leaves(given)[0].device
    if capturing(device):
        raise KernelError("a new kernel cannot be checked without a wait")

    def fast(*values: Any) -> Any:
        return method(type(owner)(*values[:2]), *values[2:]) if bound else method(owner, *values)

    def portable(*values: Any) -> Any:
        backend, values = (PortableBackend(*values[:2]), values[2:]) if bound else (PortableBackend, values)
        return getattr(backend, method.__name__)(*values)

    tiny = sample(*given)
    found, tried = runtime.recorded(fast, *_moved(tiny, device))
    _compare(method.__name__, found, portable(*tiny))
    if not binaries <= _passed | tried:  # a few binaries need a large input, such as those for 64-bit strides
        _compare(method.__name__, result, portable(*given))
    _passed.update(binaries, tried)


def _compare(name: str, actual: Any, expected: Any) -> None:
    results, references = _leaves(actual), _leaves(expected)
    if len(results) != len(references) or not all(map(_agree, results, references)):
        raise KernelError(f"its kernels for `{name}` disagree with the portable back end on a test input")


def _agree(actual: Any, expected: Any) -> bool:
    """Integers must be equal. Floats may differ by a share of the largest one, or by its last bit."""
    if not isinstance(expected, Tensor):
        return np.array_equal(actual, expected)
    actual, expected = actual.cpu(), expected.cpu()
    if actual.shape != expected.shape:
        return False
    if not expected.is_floating_point():
        return torch.equal(actual.long(), expected.long())
    largest = expected.nan_to_num(0, 0, 0).abs().max().item()
    tolerance = max(1e-4, torch.finfo(expected.dtype).eps) * largest
    return torch.allclose(actual.double(), expected.double(), rtol=0, atol=tolerance, equal_nan=True)


def _leaves(value: Any) -> list[Any]:
    """The tensors, arrays and integers in nested lists and tuples."""
    if isinstance(value, (list, tuple)):
        return [leaf for item in value for leaf in _leaves(item)]
    return [value] if isinstance(value, (Tensor, np.ndarray, int)) else []


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, (list, tuple)):
        return getattr(value, "_make", type(value))(_moved(item, device) for item in value)
    return value.to(device) if isinstance(value, Tensor) else value
