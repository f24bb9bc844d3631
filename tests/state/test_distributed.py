"""Real gloo processes on loopback. Starting them is slow, so one launch runs every `check_` function."""

import os
import runpy
import subprocess
import sys
import time
import warnings
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torchmetrics import MetricCollection

from epr_torch import (
    AdaptedRandError,
    AdjustedRand,
    ClasswiseEPR,
    ExtendedProbabilisticRand,
    ProbabilisticRand,
    SegmentationCovering,
    SoftEPRLoss,
    VariationOfInformation,
)
from tests.scenes import blobs, scores

EXAMPLES = Path(__file__).parents[2] / "examples"
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "MASTER_ADDR": "127.0.0.1"}
TIMEOUT = 240
CLASSES = (
    ExtendedProbabilisticRand,
    ProbabilisticRand,
    VariationOfInformation,
    SegmentationCovering,
    AdjustedRand,
    AdaptedRandError,
)
PREDS, TARGET = blobs(9, 14, 18, seed=1), blobs(9, 2, 14, 18, seed=2)

needs_gloo = pytest.mark.skipif(
    sys.platform == "win32" or not (dist.is_available() and dist.is_gloo_available()), reason="needs gloo"
)
pytestmark = needs_gloo


def launch(checks, processes, folder):
    """Run each `check(rank, folder)` on every process, and raise the first failure."""
    context = torch.multiprocessing.spawn(_work, (checks, processes, folder), processes, join=False)
    deadline = time.monotonic() + TIMEOUT
    try:
        while not context.join(1):
            assert time.monotonic() < deadline, "the processes hang"
    finally:
        for process in context.processes:
            process.kill()


def _work(rank, checks, processes, folder):
    os.environ.update(LOOPBACK, LOCAL_RANK=str(rank))
    torch.set_num_threads(1)
    store = (folder / "store").as_uri()
    dist.init_process_group("gloo", store, timedelta(seconds=TIMEOUT / 2), world_size=processes, rank=rank)
    for check in checks:
        check(rank, folder)
        dist.barrier()
    dist.destroy_process_group()


def fed(metric, images, batch_size=2):
    images = list(images)
    for start in range(0, len(images), batch_size):
        batch = images[start : start + batch_size]
        metric.update(PREDS[batch], TARGET[batch])
    return metric


def alone(images, cls=ExtendedProbabilisticRand, **options):
    """The score on one process."""
    return fed(cls(sync_on_compute=False, **options), images, batch_size=9).compute()


def check_any_split_gives_the_same_bits(rank, folder):
    splits = [([8, 2, 4, 0, 6, 1], [5], [7, 3]), ([], range(9), [])]
    kinds = [*((cls, {}) for cls in CLASSES), (CLASSES[0], {"return_terms": True}), (CLASSES[1], {"pairs": "all"})]
    kinds += [(CLASSES[0], {"balanced": True}), (VariationOfInformation, {"return_terms": True})]
    kinds += [
        (ClasswiseEPR, {"num_classes": 4, "pairs": pairs, "return_terms": True}) for pairs in ("awps", "all")
    ]
    for split in splits:
        for cls, options in kinds:
            assert fed(cls(**options), split[rank], 1 + rank).compute() == alone(range(9), cls, **options)


def check_two_ranks_with_three_images_and_none(rank, folder):
    group = dist.new_group([1, 2])
    if rank:
        for cls in CLASSES:
            assert fed(cls(process_group=group), range(3) if rank == 1 else []).compute() == alone(range(3), cls)


def check_no_images_anywhere(rank, folder):
    assert ExtendedProbabilisticRand().compute().isnan()


def check_a_rank_without_new_images_takes_part(rank, folder):
    metric = fed(ExtendedProbabilisticRand(), [rank])
    assert metric.compute() == metric.compute() == alone(range(3))
    with torch.inference_mode():
        assert fed(metric, [3, 4] if rank == 1 else []).compute() == alone(range(5))


def check_forward(rank, folder):
    for on_step in (False, True):
        metric = ExtendedProbabilisticRand(dist_sync_on_step=on_step)
        for first in (0, 3):
            batch = range(first, first + 3) if on_step else [first + rank]
            assert metric(PREDS[first + rank], TARGET[first + rank]) == alone(batch)
        assert metric.compute() == alone(range(6))


def check_a_collection_with_an_empty_rank(rank, folder):
    collection = fed(MetricCollection([cls() for cls in CLASSES]), [range(5), [], range(5, 9)][rank])
    assert collection.compute() == {cls.__name__: alone(range(9), cls) for cls in CLASSES}


def check_other_options_on_one_rank_are_refused_on_all(rank, folder):
    metric = fed(ExtendedProbabilisticRand(alpha=0.3 if rank == 2 else 0.55), [rank])
    with pytest.raises(ValueError, match=r"alpha=0\.3 there, 0\.55 here"):
        metric.compute()
    assert metric.images == 1


def check_a_resumed_run_counts_each_image_once(rank, folder):
    metric = fed(ExtendedProbabilisticRand(), [[0], [1, 2, 3], [4]][rank])
    metric.persistent(True)
    own = metric.state_dict()
    with metric.sync_context():
        whole = metric.state_dict()
    if rank == 0:
        torch.save({"whole": whole, "first": own}, folder / "states.pt")
    dist.barrier()
    states = torch.load(folder / "states.pt", weights_only=True)

    def resumed(state, **options):
        metric = fed(ExtendedProbabilisticRand(**options), [8])
        metric.load_state_dict(state)
        return fed(metric, [5 + rank]).compute()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert resumed(own) == resumed(states["whole"]) == alone(range(8))
        assert resumed(states["whole"], sync_on_compute=False) == alone([*range(5), 5 + rank])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert resumed(states["first"]) == alone([0, 5, 6, 7])
    assert ["only the images of process 0 of 3" in str(w.message) for w in caught] == [True] * (rank > 0)


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layer, self.loss = nn.Conv2d(3, 4, 3, padding=1), SoftEPRLoss()
        self.metric = ExtendedProbabilisticRand()
        self.register_buffer("shared", torch.zeros(1))  # makes DDP broadcast buffers at each step

    def forward(self, inputs, images):
        self.metric.update(PREDS[images], TARGET[images])
        return self.loss(self.layer(inputs[images]), TARGET[images])


def check_ddp_averages_the_loss_and_leaves_the_metric(rank, folder):
    inputs, single, model = scores(9, 3, 14, 18), Model(), Model()
    single(inputs, slice(6)).backward()
    model.metric.persistent(True)
    fed(model.metric, [6 + rank])
    ddp = nn.parallel.DistributedDataParallel(model)
    for image in (rank, 3 + rank):
        (ddp(inputs, [image]) / 2).backward()
    assert single.layer.weight.grad.abs().max() > 1e-3
    torch.testing.assert_close(model.layer.weight.grad, single.layer.weight.grad)
    assert model.metric.compute() == alone(range(9))

    # A rank whose images are all ignored must still reach every parameter, or the next step fails.
    model.loss = SoftEPRLoss(ignore_index=range(4) if rank else None)
    for module in (single, model):
        module.zero_grad()
    single(inputs, [0]).backward()
    for _ in range(2):
        (ddp(inputs, [rank]) * 3 / 2).backward()
    torch.testing.assert_close(model.layer.weight.grad, single.layer.weight.grad)


def test_three_processes(tmp_path):
    launch([check for name, check in globals().items() if name.startswith("check_")], 3, tmp_path)

    # What they saved, on one process.
    states, metric = torch.load(tmp_path / "states.pt", weights_only=True), ExtendedProbabilisticRand()
    metric.load_state_dict(states["whole"])
    assert metric.compute() == alone(range(5))
    with pytest.warns(UserWarning, match="only the images of process 0 of 3"):
        metric.load_state_dict(states["first"])
    assert metric.compute() == alone([0])


def test_the_torchrun_example_scores_each_image_once():
    example = str(EXAMPLES / "distributed_scoring.py")
    dataset, metric = runpy.run_path(example)["Synthetic"](), ExtendedProbabilisticRand()
    for index in range(len(dataset)):
        logits, mask = dataset[index]
        metric.update(logits[None], mask[None])
    assert len(dataset) % 2

    options = "--nproc-per-node 2 --rdzv-backend c10d --rdzv-endpoint 127.0.0.1:0 --local-addr 127.0.0.1"
    command = [sys.executable, "-m", "torch.distributed.run", *options.split(), example]
    with subprocess.Popen(command, env=os.environ | LOOPBACK, stdout=subprocess.PIPE, text=True) as process:
        try:
            printed, _ = process.communicate(timeout=TIMEOUT)
        finally:
            process.terminate()  # unlike a kill, this lets torchrun stop its workers
    assert (process.returncode, printed) == (0, f"EPR {metric.compute():.9f}\n")
