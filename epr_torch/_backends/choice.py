"""The choice of a back end, and the fallback when it fails. Each is imported on first use."""

from collections.abc import Callable
from importlib import import_module
from typing import TypeVar

import torch

from epr_torch._backends.contract import Backend, BuildError, KernelError
from epr_torch._warnings import format_message, named, warn

T = TypeVar("T")

_CLASSES = {
    "torch": ("portable", "PortableBackend"),
    "numba": ("numba", "NumbaBackend"),
    "triton": ("triton", "TritonBackend"),
}
_FASTEST = {"cpu": "numba", "cuda": "triton"}
_NEEDS = {"triton": " Check that Triton has a C compiler and Python's headers (the package python3-dev)."}

_chosen: dict[tuple[str, torch.device], type[Backend]] = {}
_warned: set[tuple[torch.device, bool]] = set()


def run(work: Callable[[type[Backend]], T], name: str, device: torch.device) -> T:
    """Call `work` with the back end of that name, and under "auto" with the portable one if a kernel fails."""
    try:
        return work(resolve(name, device))
    except KernelError as error:
        return work(_fall_back(name, device, error))


def resolve(name: str, device: torch.device) -> type[Backend]:
    """The back end of that name, checked for `device` the first time."""
    if (name, device) not in _chosen:
        try:
            _chosen[name, device] = _load(_wanted(name, device), device)
        except Exception as error:
            return _fall_back(name, device, error)
    return _chosen[name, device]


def capturing(device: torch.device) -> bool:
    """Whether work for `device` is being recorded into a CUDA graph, rather than done."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def _wanted(name: str, device: torch.device) -> str:
    return _FASTEST.get(device.type, "torch") if name == "auto" else name


def _load(name: str, device: torch.device) -> type[Backend]:
    module, attribute = _CLASSES[name]
    backend = getattr(import_module(f"{__package__}.{module}"), attribute)
    backend.check(device)
    return backend


def _fall_back(name: str, device: torch.device, error: Exception) -> type[Backend]:
    """The portable back end: for good, or for this call if the failure may pass. A named back end raises."""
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
    portable = _load("torch", device)
    if not passing:
        _chosen[name, device] = portable
    if (device, passing) not in _warned:
        _warned.add((device, passing))
        template = (
            'The "{wanted}" back end {reason} Falling back{when} to the slower, portable one, which gives the '
            "same results. Pass {torch} to choose it without this warning."
        )
        warn(
            format_message(
                template, wanted=wanted, reason=reason, when=" for now" * passing, torch=named("backend", "torch")
            ),
            RuntimeWarning,
        )
    return portable


def _may_pass(error: BaseException | None) -> bool:
    """Whether memory ran out, which says nothing about the next call. Drivers report that in words alone."""
    while error is not None:
        if isinstance(error, (MemoryError, torch.cuda.OutOfMemoryError)) or "out of memory" in str(error).lower():
            return True
        error = error.__cause__
    return False
