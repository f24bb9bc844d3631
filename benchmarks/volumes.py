"""The cost of scoring a volume: python -m benchmarks.volumes --data FOLDER"""

import argparse
from functools import partial

import torch.nn.functional as F

from benchmarks import samples
from benchmarks.harness import main, peak_megabytes, print_table, race
from benchmarks.loss import step
from benchmarks.metric import scikit_image, update
from epr_torch import SoftEPRLoss
from epr_torch.functional import epr_terms

SIDES, TEN_TIMES = (128, 256, 256), (276, 552, 551)


def metric(args: argparse.Namespace) -> None:
    volume, large = (samples.neurons(args.data, sides) for sides in (SIDES, TEN_TIMES))
    there = [side.to(args.device) for side in volume]
    jobs = {
        "EPR": update(*volume, args.device, spatial_dims=3),
        "scikit-image `adapted_rand_error`": scikit_image(*volume),
        "EPR, ten times the voxels": update(*large, args.device, spatial_dims=3),
        "`epr_terms`": partial(epr_terms, *there, spatial_dims=3),
        '`regions="connected"`': update(*volume, args.device, spatial_dims=3, regions="connected"),
        '`pairs="all"`': update(*volume, args.device, spatial_dims=3, pairs="all"),
    }
    timings = race(jobs, args.device, args.rounds)
    rows = [
        (name, timing.against(timings["EPR"]), f"{peak_megabytes(jobs[name], args.device):,.0f}")
        for name, timing in timings.items()
    ]
    size = f"{' x '.join(map(str, SIDES))}, {volume[1].nbytes / 1e6:.0f} MB a side"
    print_table([size, "ms (times EPR's)", "peak MB"], rows)


def loss(args: argparse.Namespace) -> None:
    preds, target = (side % 4 for side in samples.neurons(args.data, (96, 96, 96)))
    batch = samples.logits(preds, 4).to(args.device).requires_grad_(), target.to(args.device)
    jobs = {
        "`F.cross_entropy`": step(F.cross_entropy, *batch),
        "soft EPR, `window=5, balanced=True`": step(SoftEPRLoss(spatial_dims=3, window=5, balanced=True), *batch),
        "soft EPR": step(SoftEPRLoss(spatial_dims=3), *batch),
        'soft EPR, `pairs="all"`': step(SoftEPRLoss(spatial_dims=3, pairs="all"), *batch),
    }
    timings = race(jobs, args.device, args.rounds)
    rows = [
        (name, timing.against(timings["`F.cross_entropy`"]), f"{peak_megabytes(jobs[name], args.device):,.0f}")
        for name, timing in timings.items()
    ]
    print_table(["1 x 4 x 96 x 96 x 96", "ms (times cross-entropy's)", "peak MB"], rows)


if __name__ == "__main__":
    main(__doc__, metric, loss)
