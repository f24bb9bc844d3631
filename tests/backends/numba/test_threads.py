"""Work on PyTorch's threads and on our own: errors, nesting and forks."""

import _thread
import os
import signal
import subprocess
import sys
import threading
from functools import partial
from operator import methodcaller
from pathlib import Path

import pytest

from epr_torch._backends.numba import openmp
from epr_torch._backends.numba.threads import run

linux = pytest.mark.skipif(sys.platform != "linux", reason="PyTorch's threads are used on Linux only")
# With as many tasks as PyTorch has threads, they run on its team. With fewer, they run on our pool.
each_kind = pytest.mark.parametrize("available", [2, 3], ids=["team", "pool"])


@linux
@each_kind
def test_two_tasks_run_side_by_side(threads, available):
    threads(available)
    barrier = threading.Barrier(2, timeout=30)
    assert openmp.can_run(2) == (available == 2)
    assert sorted(run(barrier.wait, [(), ()], 2)) == [0, 1]


@each_kind
@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("on_main", [True, False])
def test_an_error_on_either_thread_reaches_the_caller(threads, available, error, on_main):
    threads(available)
    barrier, main = threading.Barrier(2, timeout=30), threading.get_ident()

    def task():
        barrier.wait()
        if (threading.get_ident() == main) == on_main:
            raise error

    with pytest.raises(error):
        run(task, [(), ()], 2)


@linux
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_a_signal_that_arrives_as_the_team_starts_reaches_the_caller(monkeypatch, threads, error):
    threads(2)
    library = openmp._library(os.getpid())
    parallel = library.GOMP_parallel

    def interrupted(*args):
        # No Python code runs between these two, so the handler runs as the callback begins.
        list(map(methodcaller("__call__"), [_thread.interrupt_main, partial(parallel, *args)]))

    def handler(*_):
        raise error

    monkeypatch.setattr(library, "GOMP_parallel", interrupted)
    before = signal.signal(signal.SIGINT, handler)
    try:
        with pytest.raises(error):
            run(pow, [(2, 2), (3, 2)], 2)
    finally:
        signal.signal(signal.SIGINT, before)


@linux
def test_the_work_is_done_if_no_thread_of_the_team_starts(monkeypatch, threads):
    threads(2)
    monkeypatch.setattr(openmp._library(os.getpid()), "GOMP_parallel", lambda *_: None)
    assert run(pow, [(2, 2), (3, 2)], 2) == [4, 9]


PRELOADED = """
import os, threading, torch
from epr_torch._backends.numba.threads import run
torch.set_num_threads(3)
torch.ones(1 << 20).sum()
team, barrier = set(map(int, os.listdir("/proc/self/task"))), threading.Barrier(3, timeout=30)
ours = set(run(lambda: (barrier.wait(), threading.get_native_id())[1], [()] * 3, 3))
assert ours <= team and len(ours) == 3
"""


@linux
def test_the_team_is_pytorchs_when_another_openmp_is_preloaded(tmp_path):
    # A copy under another name is a runtime of its own, as Intel's is.
    mapped = Path(next(word for word in Path("/proc/self/maps").read_text().split() if "/libgomp" in word))
    name = mapped.name.encode()
    (tmp_path / "other.so").write_bytes(mapped.read_bytes().replace(name, name.replace(b"gomp", b"xomp")))
    environment = os.environ | {"LD_PRELOAD": str(tmp_path / "other.so"), "MKL_DYNAMIC": "false"}
    subprocess.run([sys.executable, "-c", PRELOADED], check=True, env=environment)


@each_kind
def test_calls_can_nest(threads, available):
    threads(available)
    assert run(lambda i: run(pow, [(i, 2), (i, 3)], 2), [(2,), (3,)], 2) == [[4, 8], [9, 27]]


FORKS = """
import os, signal, torch
torch.set_num_threads(2)

def ours():
    from epr_torch._backends.numba.threads import run
    assert run(pow, [(2, 2), (3, 2)], 2) == [4, 9]

def operator():
    assert torch.ones(1 << 20).sum() == 1 << 20

def building():
    import threading, time
    from epr_torch._backends.numba.runtime import global_compiler_lock
    held = threading.Event()
    threading.Thread(target=global_compiler_lock(lambda: (held.set(), time.sleep(0.3)))).start()
    held.wait()

def build():
    import numba
    assert numba.njit(lambda: 1)() == 1

def forked(*jobs):
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
    else:
        signal.alarm(60)
        for job in jobs:
            job()
        os._exit(0)

{}
"""


@linux
@pytest.mark.parametrize(
    "steps", ["operator(); forked(ours)", "ours(); building(); forked(ours, operator, build)"]
)
def test_a_forked_child_does_not_wait_for_its_parents_threads(steps):
    subprocess.run([sys.executable, "-c", FORKS.format(steps)], check=True)
