"""A first check of a GPU, which needs no data: python -m benchmarks.gpu_quick

It compares the Triton back end with the portable one on synthetic scenes, and times both beside cross-entropy.
All that it prints is one block to paste into a report. The exit status is 1 if a result differs or a call fails.
"""

import argparse
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib import metadata

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import epr_torch
from benchmarks import samples
from benchmarks.harness import print_table, race
from epr_torch import functional as F

Call = Callable[..., tuple[Tensor, ...]]
CLASSES, VOID = 19, 255
# As a share of a result's largest value. Scores come from integers, so they must be equal.
TOLERANCE = {torch.float32: 1e-4, torch.bfloat16: 2e-2}


def scenes(images: int, size: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Logits, their labels, and a target: the areas nearest to each of 40 points, of which one is ignored."""
    generator = torch.Generator().manual_seed(0)
    pixels = torch.cartesian_prod(torch.arange(size), torch.arange(size)).float()
    points = size * torch.rand(images, 40, 2, generator=generator)
    cells = torch.stack([torch.cdist(pixels, own).argmin(1).view(size, size) for own in points])
    labels = (cells % CLASSES).roll((2, 3), (1, 2))
    target = (cells % CLASSES).masked_fill(cells == 0, VOID)
    return samples.logits(labels, CLASSES).to(device), labels.to(device), target.to(device)


def score(function: Callable[..., Tensor], preds: Tensor, target: Tensor, **options: object) -> tuple[Tensor]:
    return (function(preds, target, ignore_index=VOID, **options),)


def step(function: Callable[..., Tensor], preds: Tensor, target: Tensor, **options: object) -> tuple[Tensor, ...]:
    """A loss and its gradient."""
    preds = preds.detach().requires_grad_()
    loss = function(preds, target, ignore_index=VOID, **options)
    return loss.detach(), *torch.autograd.grad(loss, preds)


def calls(logits: Tensor, labels: Tensor, target: Tensor) -> dict[str, Call]:
    half, one = logits.to(torch.bfloat16, memory_format=torch.channels_last), logits[:, :1].contiguous()
    loss, borders = partial(step, F.soft_epr_loss), {"window": 5, "balanced": True}
    return {
        "EPR of labels": partial(score, F.extended_probabilistic_rand, labels, target),
        "EPR of logits": partial(score, F.extended_probabilistic_rand, logits, target),
        "each class's table": partial(score, F.class_confusion, logits, target, num_classes=CLASSES),
        "adjusted Rand": partial(score, F.adjusted_rand, labels, target),
        "variation of information": partial(score, F.variation_of_information, labels, target),
        "loss": partial(loss, logits, target),
        "loss, all pairs": partial(loss, logits, target, pairs="all"),
        "loss, window=5, balanced": partial(loss, logits, target, **borders),
        "the same, bfloat16, channels last": partial(loss, half, target, **borders),
        "the same, one channel": partial(loss, one, (target == 1).long(), **borders),
    }


def verdict(call: Call, backend: str) -> str:
    """Whether a back end gives the portable one's results, and the same bits twice."""
    first, second, expected = call(backend=backend), call(backend=backend), call(backend="torch")
    if not all(map(torch.equal, first, second)):
        return "NOT REPEATABLE"
    for actual, wanted in zip(first, expected, strict=True):
        share = ((actual.double() - wanted.double()).abs().max() / wanted.abs().max().clamp(min=1e-30)).item()
        if not share <= (TOLERANCE[wanted.dtype] if len(expected) > 1 else 0):
            return f"DIFFERS by {share:.1e}"
    return "agrees"


def versions(device: torch.device) -> Iterator[str]:
    git = subprocess.run(["git", "describe", "--always", "--dirty"], capture_output=True, text=True)
    yield f"epr_torch {epr_torch.__version__}, commit {git.stdout.strip() or 'unknown'}"
    yield f"Python {platform.python_version()} on {platform.platform()}"
    names = "torch", "torchmetrics", "numpy", "numba", *metadata.packages_distributions().get("triton", [])
    yield ", ".join(f"{name} {torch.__version__ if name == 'torch' else metadata.version(name)}" for name in names)
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        yield f"{gpu.name}, compute capability {gpu.major}.{gpu.minor}, {gpu.total_memory >> 20} MiB, {toolkit}"
        try:
            query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader", "--id=0"]
            yield f"driver {subprocess.check_output(query, text=True).strip()}"
        except (OSError, subprocess.CalledProcessError):
            yield "driver unknown"


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--backend", default="triton", help="the one to compare with the portable back end")
    parser.add_argument("--images", type=int, default=8)
    parser.add_argument("--size", type=int, default=512, help="the images' height and width")
    parser.add_argument("--rounds", type=int, default=3, help="turns that each contender gets")
    args = parser.parse_args(arguments)
    if args.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("PyTorch sees no CUDA device. To try this on the CPU, pass --device cpu --backend numba.")

    print("```text", *versions(args.device), sep="\n")
    print(f"{args.images} x {CLASSES} x {args.size} x {args.size} on {args.device}, losses with gradients")
    logits, labels, target = scenes(args.images, args.size, args.device)
    (base,) = race({"": partial(step, cross_entropy, logits, target)}, args.device, args.rounds).values()
    print(f"cross-entropy takes {base} ms, and the brackets give multiples of that")
    verdicts = []

    def row(name: str, call: Call) -> Sequence[object]:
        begin = time.perf_counter()
        try:
            verdicts.append(verdict(call, args.backend))
            checked = f"{time.perf_counter() - begin:.1f}"
            jobs = {"ours": partial(call, backend=args.backend), "portable": partial(call, backend="torch")}
            timings = [timing.against(base, 2) for timing in race(jobs, args.device, args.rounds).values()]
        except Exception as error:  # the other calls are still worth a report
            verdicts.append(f"FAILS: {type(error).__name__}: {' '.join(str(error).split())[:400]}")
            checked, timings = "", ["", ""]
        return name, verdicts[-1], checked, *timings

    header = "call", "result", "compile and compare: s", f"{args.backend}: ms", "portable: ms"
    print_table(header, [row(*named) for named in calls(logits, labels, target).items()])
    print("```")
    return int(set(verdicts) != {"agrees"})


if __name__ == "__main__":
    sys.exit(main())
