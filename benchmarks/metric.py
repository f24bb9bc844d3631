"""The cost of `Metric.update` beside its peers: python -m benchmarks.metric --data FOLDER"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import torch
from skimage.metrics import adapted_rand_error
from sklearn.metrics import rand_score as sklearn_rand_score
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.classification import MulticlassJaccardIndex
from torchmetrics.functional.clustering import rand_score

from benchmarks import samples
from benchmarks.harness import Job, main, peak_megabytes, print_table, race
from epr_torch import ClasswiseEPR, ExtendedProbabilisticRand
from epr_torch._awps.pairs import offset_table
from epr_torch.functional import epr_terms

Maps = Tensor | list[Tensor]


def moved(maps: Maps, device: torch.device) -> Maps:
    return [image.to(device) for image in maps] if isinstance(maps, list) else maps.to(device)


def update(
    preds: Maps, target: Maps, device: torch.device, kind: type[Metric] = ExtendedProbabilisticRand, **options: Any
) -> Job:
    metric = kind(**options).to(device)
    preds, target = moved(preds, device), moved(target, device)

    def job() -> None:
        offset_table.cache_clear()  # the one thing that a call could remember from the last
        metric.update(preds, target)

    return job


def each_annotator(score: Callable[[Any, Any], object], preds: Maps, target: Maps) -> Job:
    pairs = [(a, b) for a, planes in zip(preds, target, strict=True) for b in planes.view(-1, *a.shape)]
    return lambda: [score(a, b) for a, b in pairs]


def scikit_image(preds: Maps, target: Maps) -> Job:
    return each_annotator(lambda a, b: adapted_rand_error(b.numpy(), a.numpy(), ignore_labels=()), preds, target)


def peers(args: argparse.Namespace) -> None:
    batches: dict[str, tuple[Maps, Maps]] = {
        "BSDS, from `loadmat`": samples.bsds(args.data),
        "64 x 64": samples.camvid(args.data, 64, 64),
        "512 x 512": samples.camvid(args.data, 512, 512),
        "2048 x 1024": samples.camvid(args.data, 1024, 2048),
    }
    columns = []
    for batch in batches.values():
        there = [[image.to(args.device, torch.int64) for image in maps] for maps in batch]  # for torchmetrics
        jobs = {
            "EPR": update(*batch, args.device),
            "EPR with `ignore_index`": update(*batch, args.device, ignore_index=11),
            "EPR, portable back end": update(*batch, args.device, backend="torch"),
            "scikit-image `adapted_rand_error`": scikit_image(*batch),
            "torchmetrics `rand_score`": each_annotator(lambda a, b: rand_score(a.flatten(), b.flatten()), *there),
            "scikit-learn `rand_score`": each_annotator(
                lambda a, b: sklearn_rand_score(b.numpy().ravel(), a.numpy().ravel()), *batch
            ),
        }
        columns.append(race(jobs, args.device, args.rounds, slow=list(jobs)[4:]))
    rows = [[name, *(t[name].against(t["EPR"]) for t in columns)] for name in jobs]
    print_table(["ms per batch of 8 (times EPR's)", *batches], rows)


def logits(args: argparse.Namespace) -> None:
    """The floor is to read the input once."""
    preds, target = samples.camvid(args.data, 512, 512)
    cases: dict[str, tuple[int, Callable[[Tensor], Tensor]]] = {
        "19 classes, float32": (19, lambda scores: scores),
        "with `ignore_index`": (19, lambda scores: scores),
        "bfloat16": (19, Tensor.bfloat16),
        "float16": (19, Tensor.half),
        "channels-last": (19, lambda scores: scores.to(memory_format=torch.channels_last)),
        "channels-last bfloat16": (19, lambda scores: scores.bfloat16().to(memory_format=torch.channels_last)),
        "cropped to 509 x 509": (19, lambda scores: scores[..., :509, :509]),
        "2 classes": (2, lambda scores: scores),
        "150 classes": (150, lambda scores: scores),
        "one channel, `threshold=0.0`": (2, lambda scores: scores[:, 1:] - scores[:, :1]),
    }
    rows = []
    for name, (classes, form) in cases.items():
        scores = form(samples.logits(preds % classes, classes).to(args.device))
        truth = target[..., : scores.shape[2], : scores.shape[3]].contiguous().to(args.device)
        options = {
            "threshold": 0.0 if scores.shape[1] == 1 else None,
            "ignore_index": 11 if "ignore" in name else None,
        }
        jobs = {
            "ours": update(scores, truth, args.device, **options),
            "floor": lambda scores=scores, truth=truth: (scores.sum(), truth.sum()),
        }
        ours, floor = race(jobs, args.device, args.rounds).values()
        rows.append(
            (name, ours.against(floor, digits=2), floor, f"{peak_megabytes(jobs['ours'], args.device):.1f}")
        )
    print_table(
        ["8 x 512 x 512", "ms (times the floor)", "`logits.sum()` and `target.sum()`: ms", "peak MB"], rows
    )


def by_class(args: argparse.Namespace) -> None:
    preds, target = samples.camvid(args.data, 512, 512)
    cases: dict[str, tuple[int, Callable[[], Tensor], Tensor]] = {
        "logits of 19 classes": (19, lambda: samples.logits(preds, 19), target),
        "logits of 150 classes": (150, lambda: samples.logits(preds, 150), target),
        "5,000 instance ids, as labels": (5000, lambda: samples.cells().roll(3, 2), samples.cells()),
    }
    rows = []
    for name, (count, predict, truth) in cases.items():
        batch = predict().to(args.device), truth.to(args.device)
        jobs = {
            "ExtendedProbabilisticRand": update(*batch, args.device),
            "ClasswiseEPR": update(*batch, args.device, ClasswiseEPR, num_classes=count),
            "MulticlassJaccardIndex": update(*batch, args.device, MulticlassJaccardIndex, num_classes=count),
        }
        plain, *others = race(jobs, args.device, args.rounds).values()
        rows.append((name, plain, *(timing.against(plain) for timing in others)))
    print_table(["8 x 512 x 512: ms (times EPR's)", *(f"`{name}`" for name in jobs)], rows)


def variants(args: argparse.Namespace) -> None:
    preds, target = samples.camvid(args.data, 512, 512)
    there = preds.to(args.device), target.to(args.device)
    cells = samples.cells()
    jobs = {
        "default": update(preds, target, args.device),
        "`ignore_index=11`": update(preds, target, args.device, ignore_index=11),
        "`epr_terms`": lambda: epr_terms(*there),
        '`pairs="all"`': update(preds, target, args.device, pairs="all"),
        '`regions="connected"`': update(preds, target, args.device, regions="connected"),
        "5,000 labels on both sides": update(cells.roll(3, 2), cells, args.device),
        "a prediction of pure noise": update(samples.noise(preds), target, args.device),
        "a batch of one": update(preds[:1], target[:1], args.device),
    }
    timings = race(jobs, args.device, args.rounds)
    rows = [(name, timing.against(timings["default"])) for name, timing in timings.items()]
    print_table(["8 x 512 x 512", "ms (times the default's)"], rows)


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
        timings = race(jobs, args.device, args.rounds, slow=list(jobs)[1:3] if backend == "torch" else ())
        for row, (name, timing) in zip(rows, timings.items(), strict=True):
            row += [timing, f"{peak_megabytes(jobs[name], args.device):.1f}"]
    print_table(["", "ms", "peak MB", "portable: ms", "portable: peak MB"], rows)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Sparse invariant")  # from torchmetrics' rand_score
    main(__doc__, peers, logits, by_class, variants, scaling)
