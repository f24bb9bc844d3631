"""Runs a function on PyTorch's own threads, on Linux.

After each operator, PyTorch's OpenMP threads spin for some milliseconds while they wait for the next one. Threads
of our own would have to share the cores with them, and a call in a loop would take up to twice as long.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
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


def run_on_all(work: Callable[[], None], threads: int) -> None:
    """Call `work` once for each thread of the team, this one included."""
    error = None

    # ctypes only prints what a callback raises, and a function can be interrupted before it reaches its `try`.
    # A generator can wait inside one, and `next` and `map` resume it with no Python code in between.
    def guarded() -> Iterator[None]:
        nonlocal error
        try:
            yield
            work()
        except BaseException as caught:
            error = caught

    turns = [guarded() for _ in range(threads)]
    for turn in turns:
        next(turn)
    _protect_children()
    # The callback's argument, None, is the default of `next`.
    _library(os.getpid()).GOMP_parallel(_CALLBACK(partial(next, map(next, turns))), None, threads, 0)
    for turn in turns:  # OpenMP may give fewer threads than it was asked for
        next(turn, None)
    if error is not None:
        raise error


@cache
def _library(_process: int) -> Any:
    """Where PyTorch's OpenMP is found. None after a fork, where that could wait for ever."""
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    try:
        if int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & _FORKED:
            return None
        # In the linker's order: an OpenMP in LD_PRELOAD replaces the one that PyTorch comes with.
        library = ctypes.CDLL(None)
        if not hasattr(library, "GOMP_parallel"):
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
