"""How kernels are compiled, and how they are spread over threads."""

import math
import os
import zlib
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numba
import torch
from numba.extending import register_jitable

from epr_torch._backends.contract import KernelError

T = TypeVar("T")

# Below this many pixels, waking a thread costs more than it saves.
_PIXELS_PER_THREAD = 1 << 15

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

# LLVM inlines these. That compiles faster than when Numba does, and each is typed once for all kernels.
helper = register_jitable(forceinline=True, **_OPTIONS)


class Kernel:
    """A function that is compiled on first use, runs without the GIL, and is cached on disk where possible.

    It cannot allocate: reference counting is off, since that would put atomics in the inner loops. Nor does it
    raise, so any error comes from building it.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        # Numba's cache notices a change to the kernel's own file only, not to the helpers that it inlines.
        function.__qualname__ += f"_{_sources_checksum():08x}"
        self._compiler = partial(numba.njit, function, nogil=True, **_OPTIONS)
        try:
            self.compiled = self._compiler(cache=True)
        except RuntimeError:  # no folder is writable
            self.compiled = self._compiler()

    def __call__(self, *args: Any) -> Any:
        try:
            return self.compiled(*args)
        except Exception:
            return self._rebuild(*args)

    def _rebuild(self, *args: Any) -> Any:
        with suppress(Exception):  # a file in the cache may be damaged
            self._compiler(cache=True).recompile()  # having compiled nothing, this only empties the cache
            return self.compiled(*args)
        try:  # the cache may be beyond repair
            self.compiled = self._compiler()
            return self.compiled(*args)
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
            raise KernelError(f"a kernel failed to build ({type(error).__name__}: {reason})") from error


kernel = Kernel  # as a decorator


@cache
def _sources_checksum() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


def threads_for(pixels: int) -> int:
    """How many of PyTorch's threads this much work can keep busy."""
    return max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


def run_images(function: Callable[..., T], images: int, pixels: int) -> list[T]:
    """Call `function(image, threads)` for each image, where `threads` is its share of PyTorch's threads.

    An image that stays on one thread stays in its cache, so the share is 1 unless images are too few.
    """
    threads = threads_for(pixels)
    share = min(threads, math.ceil(2 * threads / images))
    return run(function, [(image, share) for image in range(images)], threads)


def run(function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], threads: int) -> list[T]:
    """Call `function(*task)` for each task, on this thread and up to `threads - 1` others."""
    if threads == 1 or len(tasks) == 1:
        return [function(*task) for task in tasks]
    results: list[Any] = [None] * len(tasks)
    queue = deque(enumerate(tasks))

    def work() -> None:
        while True:
            try:
                index, task = queue.popleft()
            except IndexError:
                return
            results[index] = function(*task)

    others = []
    with suppress(RuntimeError):  # no new threads, as at interpreter exit: this one does the rest
        for _ in range(min(threads, len(tasks)) - 1):
            others.append(_pool().submit(work))
    try:
        work()
    finally:
        queue.clear()
        # Waiting only for work that has started lets calls nest without a deadlock.
        for other in others:
            if not other.cancel():
                other.result()
    return results


def run_both(first: Callable[[], T], second: Callable[[], T], threads: int) -> list[T]:
    """Call two functions, side by side if there are threads for it."""
    return [first(), second()] if threads == 1 else run(lambda job: job(), [(first,), (second,)], threads)


def parts(size: int, count: int) -> list[tuple[int, int]]:
    """The starts and stops of `count` nearly equal parts of `range(size)`."""
    return [(size * part // count, size * (part + 1) // count) for part in range(count)]


# Numba's own threading layers are either not safe across a fork or not safe across threads.
@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="epr_torch")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
