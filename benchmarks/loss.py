"""The cost of the loss's forward and backward pass beside its peers: python -m benchmarks.loss --data FOLDER"""

import argparse
from collections.abc import Callable

import torch
import torch.nn.functional as F
from kornia.losses import dice_loss, lovasz_softmax_loss
from torch import Tensor

from benchmarks import samples
from benchmarks.harness import Job, parser, peak_megabytes, print_table, race, start
from epr_torch import SoftEPRLoss
from epr_torch._awps.pairs import offset_table

Loss = Callable[[Tensor, Tensor], Tensor]


def inputs(args: argparse.Namespace, classes: int, size: int) -> tuple[Tensor, Tensor]:
    logits = torch.randn(8, classes, size, size, generator=torch.Generator().manual_seed(0))
    _, target = samples.camvid(args.data, size, size)
    return logits.to(args.device).requires_grad_(), (target % classes).to(args.device)


def step(loss: Loss, logits: Tensor, target: Tensor) -> Job:
    def job() -> None:
        offset_table.cache_clear()
        torch.autograd.grad(loss(logits, target), logits)

    return job


def peers(args: argparse.Namespace) -> None:
    logits, target = inputs(args, 19, 512)
    jobs = {
        "`F.cross_entropy`": step(F.cross_entropy, logits, target),
        "soft EPR": step(SoftEPRLoss(), logits, target),
        "soft EPR, without grad": lambda: SoftEPRLoss()(logits.detach(), target),
        "soft EPR, portable back end": step(SoftEPRLoss(backend="torch"), logits, target),
        "kornia's Dice": step(dice_loss, logits, target),
        "kornia's Lovasz-softmax": step(lovasz_softmax_loss, logits, target),
    }
    timings = race(jobs, args.device, args.rounds)
    base = timings["`F.cross_entropy`"].median
    rows = [
        (name, timing, f"{timing.median / base:.2f}", f"{peak_megabytes(jobs[name], args.device):,.0f}")
        for name, timing in timings.items()
    ]
    print_table(["8 x 19 x 512 x 512", "ms", "times cross-entropy", "peak MB"], rows)


def scaling(args: argparse.Namespace) -> None:
    rows = []
    for classes, size in ((2, 512), (19, 512), (150, 512), (19, 256), (19, 1024)):
        batch = inputs(args, classes, size)
        jobs = {"ours": step(SoftEPRLoss(), *batch), "theirs": step(F.cross_entropy, *batch)}
        ours, theirs = race(jobs, args.device, args.rounds).values()
        peaks = " / ".join(f"{peak_megabytes(job, args.device):,.0f}" for job in jobs.values())
        per_logit = f"{1e6 * ours.median / batch[0].numel():.1f}"
        rows.append(
            (
                f"8 x {classes} x {size} x {size}",
                ours,
                per_logit,
                theirs,
                f"{ours.median / theirs.median:.2f}",
                peaks,
            )
        )
    print_table(["logits", "soft EPR: ms", "ns per logit", "cross-entropy: ms", "ratio", "peak MB of each"], rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (peers, scaling)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=tables, nargs="+", default=list(tables))
    args = arguments.parse_args()
    start(args)
    for name in args.only:
        tables[name](args)
