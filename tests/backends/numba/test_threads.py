"""Work on PyTorch's threads and on our own: errors, nesting and forks."""

import subprocess
import sys
import threading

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
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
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
@pytest.mark.parametrize("steps", ["operator(); forked(ours)", "ours(); forked(ours, operator)"])
def test_a_forked_child_does_not_wait_for_its_parents_threads(steps):
    subprocess.run([sys.executable, "-c", FORKS.format(steps)], check=True)
