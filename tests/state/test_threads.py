"""Several threads can share one metric."""

import copy
import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

import pytest
import torch

from epr_torch import ExtendedProbabilisticRand
from tests.scenes import blobs

PREDS, TARGET = blobs(2, 8, 10), blobs(2, 8, 10, seed=1)


def fed(batches=1):
    metric = ExtendedProbabilisticRand()
    metric.persistent(True)
    for _ in range(batches):
        metric.update(PREDS, TARGET)
    return metric


class Paused(ExtendedProbabilisticRand):
    """Stops inside its first update. In `forward`, the earlier images are then set aside."""

    def update(self, preds, target):
        if not Paused.inside.is_set():
            Paused.inside.set()
            assert Paused.go_on.wait(60)
        super().update(preds, target)


# What a second thread does meanwhile, and the number of images that the metric must end with.
MEANWHILE = {
    "update": (lambda metric: metric.update(PREDS, TARGET), 6),
    "forward": (lambda metric: metric(PREDS, TARGET), 6),
    "merge_state": (lambda metric: metric.merge_state(fed()), 6),
    "reset": (lambda metric: metric.reset(), 0),
    "load_state_dict": (lambda metric: metric.load_state_dict(fed(4).state_dict()), 8),
    "compute": (lambda metric: metric.compute(), 4),
    "metric_state": (lambda metric: metric.metric_state, 4),
    "state_dict": (lambda metric: metric.state_dict(), 4),
    "clone": (lambda metric: metric.clone(), 4),
}


@pytest.mark.parametrize(("action", "images"), MEANWHILE.values(), ids=MEANWHILE)
def test_another_thread_waits_for_a_batch_to_be_added(action, images):
    Paused.inside, Paused.go_on = Event(), Event()
    metric = Paused()
    metric.merge_state(fed())
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(metric, PREDS, TARGET)
        assert Paused.inside.wait(60)
        second = pool.submit(action, metric)
        done, _ = wait([second], timeout=0.02)
        Paused.go_on.set()
    assert not done
    assert first.result() == fed().compute()
    second.result()
    assert metric.images == images


def test_every_image_counts_once_beside_refused_batches():
    metric = fed(0)

    def work(i):
        if i % 3:
            (metric.update if i % 2 else metric)(PREDS, TARGET)
        else:
            with pytest.raises(ValueError, match="NaN"):
                metric(PREDS * torch.nan, TARGET)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(60)))
    assert (metric.images, metric.update_count, metric.compute()) == (80, 40, fed().compute())


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda metric: pickle.loads(pickle.dumps(metric))]
)
def test_a_copy_works_on_its_own(duplicate):
    metric = fed()
    other = duplicate(metric)
    with metric.sync_context(), ThreadPoolExecutor(1) as pool:
        pool.submit(other.update, PREDS, TARGET).result(60)
    assert (metric.images, other.images) == (2, 4)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["update", "forward"])
def test_a_child_that_is_forked_meanwhile_has_the_earlier_images_and_goes_on(method):
    Paused.inside, Paused.go_on = Event(), Event()
    metric = Paused()
    metric.merge_state(fed())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(getattr(metric, method), PREDS, TARGET)
        assert Paused.inside.wait(60)
        if not (child := os.fork()):
            try:
                signal.alarm(60)
                metric.update(PREDS, TARGET)
                os._exit(10 * metric.update_count + int(metric.images))
            finally:
                os._exit(1)
        Paused.go_on.set()
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 24
    assert metric.images == 4
