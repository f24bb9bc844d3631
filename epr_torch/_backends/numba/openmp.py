"""Runs a function on PyTorch's own threads, on Linux.

After each operator, PyTorch's OpenMP threads spin for some milliseconds while they wait for the next one. Threads
of our own would have to share the cores with them, and a call in a loop would take up to twice as long.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import torch

_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# Linux's flag for a process that was forked, and still runs its parent's program.
_FORKED = 0x40


def can_run(threads: int) -> bool:
    """Whether so many threads are PyTorch's whole team, and the team is free."""
    library = _library(os.getpid())
    return library is not None and threads == torch.get_num_threads() and not library.omp_in_parallel()


def run_on_all(work: Callable[[], None]) -> None:
    """Call `work` once on each thread of the team, this one included."""
    errors: list[BaseException] = []

    def guarded(_: int) -> None:
        try:
            work()
        except BaseException as error:  # ctypes would only print it
            errors.append(error)

    _protect_children()
    _library(os.getpid()).GOMP_parallel(_CALLBACK(guarded), None, 0, 0)
    if errors:
        raise errors[0]


@cache
def _library(_process: int) -> Any:
    """PyTorch's library, through which its OpenMP is found. None after a fork, where that could wait for ever."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        if int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & _FORKED:
            return None
        library = ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cpu.so"), os.RTLD_NOLOAD)
        # What GCC turns `#pragma omp parallel` into. LLVM's and Intel's OpenMP have it too.
        library.GOMP_parallel.argtypes = _CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    except (OSError, AttributeError):
        return None
    return library


@cache
def _protect_children() -> None:
    """A forked child would wait for its parent's team, so it gets one thread, as a DataLoader's worker does."""
    os.register_at_fork(after_in_child=lambda: torch.set_num_threads(1))
