"""The cost of scoring a volume: python -m benchmarks.volumes --data FOLDER"""

import argparse
from functools import partial

import torch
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


def nifti(args: argparse.Namespace) -> None:
    read = [samples.through_nifti(side) for side in samples.neurons(args.data, (64, 192, 192))]
    layouts = {"C order": [side.contiguous() for side in read], "Fortran order": read}
    layouts["only the target in Fortran order"] = [layouts["C order"][0], read[1]]
    rows = []
    for pairs in ("awps", "all"):
        jobs = {name: update(*sides, args.device, spatial_dims=3, pairs=pairs) for name, sides in layouts.items()}
        base, *others = race(jobs, args.device, args.rounds).values()
        rows.append((f'`pairs="{pairs}"`', base, *(timing.against(base, digits=2) for timing in others)))
    print_table(["64 x 192 x 192 uint8 from nibabel: ms", *layouts], rows)


def loss(args: argparse.Namespace) -> None:
    preds, target = (torch.cat([side, side.flip(1)]) % 4 for side in samples.neurons(args.data, (96, 96, 96)))
    batch = samples.logits(preds, 4).to(args.device).requires_grad_(), target.to(args.device)
    jobs = {
        "`F.cross_entropy`": step(F.cross_entropy, *batch),
        "soft EPR, `window=5, balanced=True`": step(SoftEPRLoss(spatial_dims=3, window=5, balanced=True), *batch),
        "soft EPR": step(SoftEPRLoss(spatial_dims=3), *batch),
        'soft EPR, `pairs="all"`': step(SoftEPRLoss(spatial_dims=3, pairs="all"), *batch),
    }
    timings = race(jobs, args.device, args.rounds)
    rows = [
        (name, timing.against(timings["`F.cross_entropy`"], 2), f"{peak_megabytes(jobs[name], args.device):,.0f}")
        for name, timing in timings.items()
    ]
    print_table(["2 x 4 x 96 x 96 x 96", "ms (times cross-entropy's)", "peak MB"], rows)


if __name__ == "__main__":
    main(__doc__, metric, nifti, loss)
