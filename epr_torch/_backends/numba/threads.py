"""How kernels are spread over threads."""

import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import starmap
from typing import Any, TypeVar

import torch

from epr_torch._backends.numba import openmp

T = TypeVar("T")

# Below this many pixels, waking a thread costs more than it saves.
_PIXELS_PER_THREAD = 1 << 15


def threads_for(pixels: int) -> int:
    """How many of PyTorch's threads this much work can keep busy."""
    return max(1, min(torch.get_num_threads(), pixels // _PIXELS_PER_THREAD))


def run_images(function: Callable[..., T], images: Sequence[tuple[Any, ...]], pixels: int) -> list[T]:
    """Call `function(*image, threads)` for each image, where `threads` is its share of PyTorch's threads.

    An image that stays on one thread stays in its cache, so the share is 1 unless images are too few.
    """
    threads = threads_for(pixels)
    share = min(threads_for(pixels // len(images)), math.ceil(2 * threads / len(images)))
    return run(function, [(*image, share) for image in images], threads)


def run(function: Callable[..., T], tasks: Sequence[tuple[Any, ...]], threads: int) -> list[T]:
    """Call `function(*task)` for each task, on this thread and up to `threads - 1` others."""
    if threads == 1 or len(tasks) == 1:
        return list(starmap(function, tasks))
    results: list[Any] = [None] * len(tasks)
    queue = deque(enumerate(tasks))

    def work() -> None:
        try:
            while True:
                try:
                    index, task = queue.popleft()
                except IndexError:
                    return
                results[index] = function(*task)
        finally:
            queue.clear()  # after an error, the other threads stop too

    threads = min(threads, len(tasks))
    if openmp.can_run(threads):
        openmp.run_on_all(work, threads)
    else:
        _run_on_pool(work, threads)
    return results


def _run_on_pool(work: Callable[[], None], threads: int) -> None:
    others = []
    with suppress(RuntimeError):  # no new threads, as at interpreter exit: this one does the rest
        for _ in range(threads - 1):
            others.append(_pool().submit(work))
    try:
        work()
    finally:
        # Waiting only for work that has started lets calls nest without a deadlock.
        for other in others:
            if not other.cancel():
                other.result()


def parts(size: int, count: int) -> list[tuple[int, int]]:
    """The starts and stops of `count` nearly equal parts of `range(size)`."""
    return [(size * part // count, size * (part + 1) // count) for part in range(count)]


# Numba's own threading layers are either not safe across a fork or not safe across threads.
@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="epr_torch")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
