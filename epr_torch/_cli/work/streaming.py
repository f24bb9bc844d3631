"""Work through the images on several threads, in order and in bounded memory."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

import torch
from tqdm import tqdm

from epr_torch._cli.errors import Problems, describe, is_about_input
from epr_torch._cli.models import Match
from epr_torch._cli.pairing import Pair

P = TypeVar("P", Pair, Match)
T = TypeVar("T")

# Each thread holds one image. Beyond a few, they only wait for each other's Python. Volumes are large, and one
# can keep many threads busy, so two are enough to hide the reading.
_MAX_THREADS = {"image": 8, "volume": 2}


def stream(
    work: Callable[[P], T], pairs: Sequence[P], problems: Problems, unit: str = "image"
) -> Iterator[tuple[P, T]]:
    """Yield each pair with `work(pair)`, behind a progress bar on a terminal.

    A pair with bad input goes to `problems`. `work` runs on PyTorch's number of threads, so it should both
    read and score, and return something small.
    """
    threads = torch.get_num_threads()
    workers = max(1, min(threads, len(pairs), _MAX_THREADS[unit]))
    torch.set_num_threads(threads // workers)
    pool = ThreadPoolExecutor(workers)
    submitted = ((pair, pool.submit(_attempt, work, pair)) for pair in pairs)
    try:
        with tqdm(total=len(pairs), unit=unit, disable=None, leave=False, dynamic_ncols=True) as bar:
            pending = deque(islice(submitted, 4 * workers))
            while pending:
                pair, future = pending.popleft()
                result = future.result()
                pending.extend(islice(submitted, 1))
                bar.update()
                if isinstance(result, _Failure):
                    problems.add(pair.name, result)
                else:
                    yield pair, result
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)


class _Failure(str):
    """An error's message. The error itself would keep its image alive, through its traceback."""


def _attempt(work: Callable[[P], T], pair: P) -> T | _Failure:
    try:
        return work(pair)
    except Exception as error:
        if not is_about_input(error):
            raise
        return _Failure(describe(error) + pair.hint)
