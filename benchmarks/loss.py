"""The cost of the loss's forward and backward pass beside its peers: python -m benchmarks.loss --data FOLDER"""

import argparse
from collections.abc import Callable

import torch
import torch.nn.functional as F
from kornia.losses import dice_loss, lovasz_softmax_loss
from torch import Tensor

from benchmarks import samples
from benchmarks.harness import Job, main, peak_megabytes, print_table, race
from benchmarks.training.boundary_loss import boundary_loss
from epr_torch import SoftEPRLoss
from epr_torch._awps.pairs import offset_table
from epr_torch._backends.numba.overlap import _partners

Loss = Callable[[Tensor, Tensor], Tensor]


def inputs(
    args: argparse.Namespace, images: int, classes: int, size: int, dtype: torch.dtype
) -> tuple[Tensor, Tensor]:
    logits = torch.randn(images, classes, size, size, generator=torch.Generator().manual_seed(0))
    _, target = samples.camvid(args.data, size, size, images)
    return logits.to(args.device, dtype).requires_grad_(), (target % classes).to(args.device)


def step(loss: Loss, logits: Tensor, target: Tensor) -> Job:
    def job() -> None:
        for remembered in (offset_table, _partners):  # a real batch's windows differ from the last one's
            remembered.cache_clear()
        torch.autograd.grad(loss(logits, target), logits)

    return job


def peers(args: argparse.Namespace) -> None:
    logits, target = inputs(args, 8, 19, 512, torch.float32)
    criterion = SoftEPRLoss()
    jobs = {
        "`F.cross_entropy`": step(F.cross_entropy, logits, target),
        "soft EPR, `window=5, balanced=True`": step(SoftEPRLoss(window=5, balanced=True), logits, target),
        "soft EPR": step(criterion, logits, target),
        "soft EPR, without grad": lambda: criterion(logits.detach(), target),
        'soft EPR, `pairs="all"`': step(SoftEPRLoss(pairs="all"), logits, target),
        "kornia's Dice": step(dice_loss, logits, target),
        "the boundary loss of Bokhovkin and Burnaev": step(boundary_loss, logits, target),
        "soft EPR, portable back end": step(SoftEPRLoss(backend="torch"), logits, target),
        "kornia's Lovasz-softmax": step(lovasz_softmax_loss, logits, target),
    }
    timings = race(jobs, args.device, args.rounds, slow=list(jobs)[-2:])
    base = timings["`F.cross_entropy`"].median
    rows = [
        (name, timing, f"{timing.median / base:.2f}", f"{peak_megabytes(jobs[name], args.device):,.0f}")
        for name, timing in timings.items()
    ]
    print_table(["8 x 19 x 512 x 512", "ms", "times cross-entropy", "peak MB"], rows)


def scaling(args: argparse.Namespace) -> None:
    rows = []
    for images, classes, size, dtype in (
        (8, 19, 512, torch.bfloat16),
        (8, 2, 512, torch.float32),
        (2, 150, 512, torch.float32),
        (8, 19, 256, torch.float32),
        (2, 19, 1024, torch.float32),
    ):
        batch = inputs(args, images, classes, size, dtype)
        losses = {
            "cross-entropy": F.cross_entropy,
            "balanced, window of 5": SoftEPRLoss(window=5, balanced=True),
            "default window": SoftEPRLoss(),
            "all pairs": SoftEPRLoss(pairs="all"),
        }
        jobs = {name: step(loss, *batch) for name, loss in losses.items()}
        theirs, *ours = race(jobs, args.device, args.rounds).values()
        name = f"{images} x {classes} x {size} x {size}, {str(dtype).removeprefix('torch.')}"
        peaks = " / ".join(f"{peak_megabytes(job, args.device):,.0f}" for job in jobs.values())
        rows.append((name, theirs, *(timing.against(theirs, digits=2) for timing in ours), peaks))
    print_table(["logits", *(f"{name}: ms" for name in losses), "peak MB of each"], rows)


def layouts(args: argparse.Namespace) -> None:
    """The border loss on what mixed-precision training gives it."""
    logits, target = inputs(args, 8, 19, 512, torch.bfloat16)
    losses = {"cross-entropy": F.cross_entropy, "balanced, window of 5": SoftEPRLoss(window=5, balanced=True)}
    rows = []
    for name, layout in {"contiguous": torch.contiguous_format, "channels-last": torch.channels_last}.items():
        arranged = logits.detach().contiguous(memory_format=layout).requires_grad_()
        jobs = {label: step(loss, arranged, target) for label, loss in losses.items()}
        theirs, ours = race(jobs, args.device, args.rounds).values()
        peaks = " / ".join(f"{peak_megabytes(job, args.device):,.0f}" for job in jobs.values())
        rows.append((name, theirs, ours.against(theirs, digits=2), peaks))
    print_table(["8 x 19 x 512 x 512, bfloat16", *(f"{name}: ms" for name in losses), "peak MB of each"], rows)


if __name__ == "__main__":
    main(__doc__, peers, scaling, layouts)
