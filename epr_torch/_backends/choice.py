"""Hands a job to a fast path if one supports the request, and else to the portable back end.

A fast path is a module, imported on first use, with

- a function of the same name for each job of `portable` that it can do;
- `FIELDS`, the fields of the requests and of `Options` that those functions honour;
- `supports(job, request)`, which may decline for any other reason;
- `check(device)`, which raises RuntimeError if its kernels cannot run there.
"""

from collections.abc import Callable
from dataclasses import fields
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

import torch

from epr_torch._backends import portable
from epr_torch._backends.contract import SETTLED, AnyRequest, BuildError, KernelError
from epr_torch._warnings import format_message, named, warn

R = TypeVar("R", bound=AnyRequest)
T = TypeVar("T")

_FASTEST = {"cpu": "numba", "cuda": "triton"}
_NEEDS = {"triton": " Check that Triton has a C compiler and Python's headers (the package python3-dev)."}

_chosen: dict[tuple[str, torch.device], ModuleType] = {}
_warned: set[tuple[torch.device, bool]] = set()


def run(job: Callable[[R], T], request: R) -> T:
    """What `job`, a function of `portable`, would give for the request."""
    name, device = request.options.backend, request.device
    backend = resolve(name, device)
    if backend is not portable and _takes(backend, job, request):
        try:
            return getattr(backend, job.__name__)(request)
        except KernelError as error:
            _fall_back(name, device, error)
    return job(request)


def _takes(backend: ModuleType, job: Callable[..., Any], request: AnyRequest) -> bool:
    """A field that a fast path does not know must be at its default, or it would be ignored."""
    parts: tuple[Any, ...] = request, request.options
    for part in parts:
        for name, default in _unknown_fields(backend, part.__class__):
            if (value := getattr(part, name)) is not default and (default is None or value != default):
                return False
    return hasattr(backend, job.__name__) and backend.supports(job, request)


@cache
def _unknown_fields(backend: ModuleType, kind: Any) -> list[tuple[str, Any]]:
    return [(field.name, field.default) for field in fields(kind) if field.name not in backend.FIELDS | SETTLED]


def resolve(name: str, device: torch.device) -> ModuleType:
    """The back end of that name, checked for `device` the first time."""
    if (name, device) not in _chosen:
        try:
            wanted = _wanted(name, device)
            backend = portable if wanted == "torch" else import_module(f"{__package__}.{wanted}")
            backend.check(device)
        except Exception as error:
            _fall_back(name, device, error)
            return portable
        _chosen[name, device] = backend
    return _chosen[name, device]


def capturing(device: torch.device) -> bool:
    """Whether work for `device` is being recorded into a CUDA graph, rather than done."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _wanted(name: str, device: torch.device) -> str:
    return _FASTEST.get(device.type, "torch") if name == "auto" else name


def _fall_back(name: str, device: torch.device, error: Exception) -> None:
    """Give up on a fast path: for good, or for this call if the failure may pass. A named one raises."""
    if capturing(device):  # a self-check cannot wait there, and neither can the portable back end
        raise RuntimeError(
            "The kernels could not be checked or started while a CUDA graph is being captured. Make the same "
            "call once before the capture."
        ) from error
    wanted, passing = _wanted(name, device), _may_pass(error)
    hint = _NEEDS.get(wanted, "") if isinstance(error, BuildError) and not passing else ""
    reason = f"cannot run on {device}: {error}.{hint}"
    if name != "auto":
        raise RuntimeError(f'backend="{name}" {reason} Pass backend="auto" or backend="torch".') from error
    if not passing:
        _chosen[name, device] = portable
    if (device, passing) not in _warned:
        _warned.add((device, passing))
        template = (
            'The "{wanted}" back end {reason} Falling back{when} to the slower, portable one, which gives the '
            "same results. Pass {torch} to choose it without this warning."
        )
        when, option = " for now" if passing else "", named("backend", "torch")
        warn(format_message(template, wanted=wanted, reason=reason, when=when, torch=option), RuntimeWarning)


def _may_pass(error: BaseException | None) -> bool:
    """Whether memory ran out, which says nothing about the next call. Drivers report that in words alone."""
    while error is not None:
        if isinstance(error, (MemoryError, torch.cuda.OutOfMemoryError)) or "out of memory" in str(error).lower():
            return True
        error = error.__cause__
    return False
