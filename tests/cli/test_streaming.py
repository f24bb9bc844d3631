import threading

import pytest
import torch

from epr_torch._cli.errors import Problems
from epr_torch._cli.pairing import Pair
from epr_torch._cli.work import stream

PAIRS = [Pair(str(i), "", ()) for i in range(100)]


@pytest.fixture(autouse=True)
def four_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(4)
    yield
    torch.set_num_threads(threads)


def test_results_come_in_order_though_a_later_one_is_ready_first():
    second_done = threading.Event()

    def work(pair):
        if pair.name == "0":
            assert second_done.wait(60)
        second_done.set()
        return int(pair.name)

    assert [result for _, result in stream(work, PAIRS, Problems())] == list(range(100))


@pytest.mark.parametrize(("unit", "workers"), [("image", 4), ("volume", 2)])
def test_few_files_are_in_hand_at_once(unit, workers):
    together = threading.Barrier(workers, timeout=60)

    def work(_):
        together.wait()
        return threading.get_ident()

    assert len({thread for _, thread in stream(work, PAIRS, Problems(), unit)}) == workers


def test_work_does_not_run_far_ahead():
    started = []
    results = stream(started.append, PAIRS, Problems())
    next(results)
    results.close()
    assert len(started) <= 17


def test_pytorchs_threads_are_given_back():
    results = stream(str, PAIRS, Problems())
    next(results)
    results.close()
    assert torch.get_num_threads() == 4
