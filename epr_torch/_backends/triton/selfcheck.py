"""A trial of each compiled kernel on the user's own device, driver and Triton, when it is first used.

Triton builds a binary for each combination of dtypes and constants, and one may be wrong while the others are
right. So a call that has launched a new binary holds its result back until the same job has agreed with the
portable back end on a tiny input of the same kind. Triton's interpreter has no binaries, and so no trials.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import wraps
from itertools import repeat
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from epr_torch._backends import portable
from epr_torch._backends.choice import capturing
from epr_torch._backends.contract import AnyRequest, KernelError, SoftLoss
from epr_torch._backends.triton import runtime

Job = TypeVar("Job", bound=Callable[..., Any])

_TOLERANCE = 1e-4
_passed: set[Any] = set()


def checked(sample: Callable[[Any], AnyRequest]) -> Callable[[Job], Job]:
    """For a job. `sample` takes its request, and gives a tiny one of the same kind on the CPU."""

    def decorate(job: Job) -> Job:
        @wraps(job)
        def wrapper(request: AnyRequest) -> Any:
            result, binaries = runtime.recorded(job, request)
            if not binaries <= _passed:
                _try_out(job, sample, request, result, binaries)
            return result

        return cast(Job, wrapper)

    return decorate


def _try_out(job: Any, sample: Any, request: AnyRequest, result: Any, binaries: set[Any]) -> None:
    if capturing(request.device):
        raise KernelError("a new kernel cannot be checked without a wait")
    tiny, reference = sample(request), getattr(portable, job.__name__)
    moved = {name: _moved(value, request.device) for name, value in vars(tiny).items()}
    found, tried = runtime.recorded(job, replace(tiny, **moved))
    _compare(job.__name__, found, reference(tiny))
    if not binaries <= _passed | tried:  # a few binaries need a large input, such as those for 64-bit strides
        _compare(job.__name__, result, reference(request))
    _passed.update(binaries, tried)


def _compare(name: str, actual: Any, expected: Any) -> None:
    results, references = _leaves(actual), _leaves(expected)
    if len(results) != len(references) or not all(map(_agree, results, references, _scales(expected))):
        raise KernelError(f"its kernels for `{name}` disagree with the portable back end on a test input")


def _scales(expected: Any) -> Iterable[float]:
    """For each leaf, the size of the terms that it is a sum of. They may cancel, but their rounding does not."""
    if not isinstance(expected, SoftLoss):
        return repeat(0)
    votes = (-2 / expected.slope).nan_to_num(neginf=0).max().item()
    return 1, 0, 0, 0 if expected.gradient is None else votes / expected.gradient.shape[2:].numel()


def _agree(actual: Any, expected: Any, scale: float) -> bool:
    """Integers must be equal. Floats may differ by a share of `scale` or of the largest, or by its last bit."""
    if not isinstance(expected, Tensor):
        return np.array_equal(actual, expected)
    actual, expected = actual.cpu(), expected.cpu()
    if actual.shape != expected.shape:
        return False
    if not expected.is_floating_point():
        return torch.equal(actual.long(), expected.long())
    largest = max(scale, expected.nan_to_num(0, 0, 0).abs().max().item())
    tolerance = max(_TOLERANCE, torch.finfo(expected.dtype).eps) * largest
    return torch.allclose(actual.double(), expected.double(), rtol=0, atol=tolerance, equal_nan=True)


def _leaves(value: Any) -> list[Any]:
    """The tensors, arrays and integers in nested lists and tuples."""
    if isinstance(value, (list, tuple)):
        return [leaf for item in value for leaf in _leaves(item)]
    return [value] if isinstance(value, (Tensor, np.ndarray, int)) else []


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, list):
        return [item.to(device) for item in value]
    return value.to(device) if isinstance(value, Tensor) else value
