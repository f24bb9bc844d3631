"""The cost of object masks and of small logits: python -m benchmarks.inputs --data FOLDER"""

import argparse
from collections.abc import Mapping
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks import samples
from benchmarks.harness import Job, main, peak_megabytes, print_table, race
from epr_torch import ExtendedProbabilisticRand
from epr_torch._inputs.objects import label_maps


def discs(count: int, side: int = 1024) -> Tensor:
    """Synthetic bool masks of overlapping discs."""
    axis = torch.arange(side) / side
    circles = torch.rand(count, 3, generator=torch.Generator().manual_seed(0)).tolist()
    return torch.stack([(axis[:, None] - y) ** 2 + (axis - x) ** 2 < (r / 6) ** 2 for y, x, r in circles])


def compare(title: str, jobs: Mapping[str, Job], args: argparse.Namespace) -> None:
    """Print each job's time against the first one's, and its peak memory."""
    timings = race(jobs, args.device, args.rounds)
    first = next(iter(timings.values()))
    rows = [
        (name, timings[name].against(first, 2), f"{peak_megabytes(job, args.device):,.0f}")
        for name, job in jobs.items()
    ]
    print_table([title, "ms (times the first row's)", "peak MB"], rows)


def objects(args: argparse.Namespace) -> None:
    target = samples.camvid(args.data, 1024, 1024, images=1)[1][0].to(args.device)
    metric = ExtendedProbabilisticRand(input_format="objects").to(args.device)
    for count in (100, 400):
        masks = discs(count).to(args.device)
        jobs = {
            "`masks.any(0)`": partial(masks.any, 0),
            "masks to a label map": partial(label_maps, "preds", masks[None], target.shape, None, True),
            "`update` against a label map": partial(metric.update, masks, target),
            "the same with uint8 masks, whose values are checked": partial(metric.update, masks.byte(), target),
        }
        compare(f"{count} bool masks of 1024 x 1024", jobs, args)


def upsample(args: argparse.Namespace) -> None:
    small, target = samples.camvid(args.data, 128, 128)[0], samples.camvid(args.data, 512, 512)[1].to(args.device)
    plain, upsampling = (ExtendedProbabilisticRand(upsample=on).to(args.device) for on in (False, True))

    def by_hand(logits: Tensor) -> None:
        plain.update(F.interpolate(logits, target.shape[1:], mode="bilinear", align_corners=False), target)

    for name, layout in (("contiguous", torch.contiguous_format), ("channels-last", torch.channels_last)):
        logits = samples.logits(small, 150).to(args.device, memory_format=layout)
        jobs = {
            "`F.interpolate`, then `update`": partial(by_hand, logits),
            "`upsample=True`": partial(upsampling.update, logits, target),
        }
        compare(f"8 x 150 x 128 x 128, {name}, against 512 x 512", jobs, args)


if __name__ == "__main__":
    main(__doc__, objects, upsample)
