"""The cost of `Metric.update` beside its peers: python -m benchmarks.metric --data FOLDER"""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

import torch
from skimage.metrics import adapted_rand_error
from sklearn.metrics import rand_score as sklearn_rand_score
from torch import Tensor
from torchmetrics.functional.clustering import rand_score
from torchmetrics.functional.segmentation import mean_iou

from benchmarks import samples
from benchmarks.harness import Job, parser, peak_megabytes, print_table, race, start
from epr_torch import ExtendedProbabilisticRand
from epr_torch._awps.pairs import offset_table
from epr_torch.functional import epr_terms

Maps = Tensor | list[Tensor]

FIRST_CALL = """
import sys, time, torch, epr_torch
labels = torch.randint(9, (8, 8, 8), device=sys.argv[1]).repeat_interleave(64, 1).repeat_interleave(64, 2)
begin = time.perf_counter()
epr_torch.ExtendedProbabilisticRand().to(sys.argv[1])(labels, labels).item()
print(time.perf_counter() - begin)
"""


def moved(maps: Maps, device: torch.device) -> Maps:
    return [image.to(device) for image in maps] if isinstance(maps, list) else maps.to(device)


def update(preds: Maps, target: Maps, device: torch.device, **options: Any) -> Job:
    metric = ExtendedProbabilisticRand(**options).to(device)
    preds, target = moved(preds, device), moved(target, device)

    def job() -> None:
        offset_table.cache_clear()  # the one thing that a call could remember from the last
        metric.update(preds, target)

    return job


def each_annotator(score: Callable[[Any, Any], object], preds: Maps, target: Maps) -> Job:
    pairs = [(a, b) for a, planes in zip(preds, target, strict=True) for b in planes.view(-1, *a.shape)]
    return lambda: [score(a, b) for a, b in pairs]


def peers(args: argparse.Namespace) -> None:
    batches: dict[str, tuple[Maps, Maps]] = {
        "BSDS": samples.bsds(args.data),
        "512 x 512": samples.camvid(args.data, 512, 512),
        "2048 x 1024": samples.camvid(args.data, 1024, 2048),
    }
    columns = []
    for batch in batches.values():
        there = [moved(maps, args.device) for maps in batch]
        classes = 1 + max(int(image.max()) for maps in batch for image in maps)
        jobs = {
            "EPR": update(*batch, args.device),
            "EPR, portable back end": update(*batch, args.device, backend="torch"),
            "scikit-image `adapted_rand_error`": each_annotator(
                lambda a, b: adapted_rand_error(b.numpy(), a.numpy(), ignore_labels=()), *batch
            ),
            "torchmetrics `rand_score`": each_annotator(lambda a, b: rand_score(a.flatten(), b.flatten()), *there),
            "torchmetrics `mean_iou`": each_annotator(
                lambda a, b, n=classes: mean_iou(a[None], b[None], num_classes=n, input_format="index"),
                *there,
            ),
            "scikit-learn `rand_score`": each_annotator(
                lambda a, b: sklearn_rand_score(b.numpy().ravel(), a.numpy().ravel()), *batch
            ),
        }
        columns.append(race(jobs, args.device, args.rounds))
    rows = [[name, *(f"{t[name]} ({t[name].median / t['EPR'].median:.1f}x)" for t in columns)] for name in jobs]
    print_table(["ms per batch of 8 (times EPR's)", *batches], rows)


def variants(args: argparse.Namespace) -> None:
    preds, target = samples.camvid(args.data, 512, 512)
    there = preds.to(args.device), target.to(args.device)
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(8, 19, 512, 512, generator=generator).scatter_(1, preds[:, None], 6.0)
    cells = torch.arange(512)[:, None] * 50 // 512 * 100 + torch.arange(512) * 100 // 512
    cells = cells.repeat(8, 1, 1)
    jobs = {
        "default": update(preds, target, args.device),
        "`epr_terms`": lambda: epr_terms(*there),
        '`pairs="all"`': update(preds, target, args.device, pairs="all"),
        '`regions="connected"`': update(preds, target, args.device, regions="connected"),
        "5,000 labels on both sides": update(cells.roll(3, 2), cells, args.device),
        "a prediction of pure noise": update(
            torch.randint(19, preds.shape, generator=generator), target, args.device
        ),
        "19-class logits": update(logits, target, args.device),
        "a batch of one": update(preds[:1], target[:1], args.device),
    }
    print_table(["8 x 512 x 512", "ms"], race(jobs, args.device, args.rounds).items())


def scaling(args: argparse.Namespace) -> None:
    preds, target = samples.camvid(args.data, 512, 512)
    cases: dict[str, tuple[Tensor, Tensor, dict[str, Any]]] = {
        "8 x 512 x 512": (preds, target, {}),
        "10 times the pixels": (*samples.camvid(args.data, 1619, 1619), {}),
        "`beta=0.011`: about 25 times the pairs": (preds, target, {"beta": 0.011}),
        "ids up to 2^60": (preds << 56, target << 56, {}),
    }
    rows: list[list[object]] = [[name] for name in cases]
    for backend in ("auto", "torch"):
        jobs = {name: update(a, b, args.device, backend=backend, **more) for name, (a, b, more) in cases.items()}
        for row, (name, timing) in zip(rows, race(jobs, args.device, args.rounds).items(), strict=True):
            row += [timing, f"{peak_megabytes(jobs[name], args.device):.1f}"]
    print_table(["", "ms", "peak MB", "portable: ms", "portable: peak MB"], rows)


def first_call(args: argparse.Namespace) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        command = [sys.executable, "-c", FIRST_CALL, str(args.device)]
        rows = [
            (name, f"{float(subprocess.check_output(command, env=environment)):.1f}")
            for name in ("after installing: compiles", "in each later process: loads")
        ]
    print_table(["first call", "s"], rows)


if __name__ == "__main__":
    tables = {table.__name__: table for table in (peers, variants, scaling, first_call)}
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=tables, nargs="+", default=list(tables))
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", "Sparse invariant")  # from torchmetrics' rand_score
    start(args)
    for name in args.only:
        tables[name](args)
