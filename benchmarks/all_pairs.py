"""Scores on a contingency table beside their peers: python -m benchmarks.all_pairs --data FOLDER

genieclust joins in if it is installed. It is the fastest peer that we found on PyPI, but its table is dense.
"""

import argparse
from functools import partial
from importlib.util import find_spec

import torch
from skimage.metrics import variation_of_information
from torch import Tensor

from benchmarks import samples
from benchmarks.harness import Job, main, peak_megabytes, print_table, race
from benchmarks.metric import Maps, each_annotator, moved, scikit_image, update
from epr_torch import functional as F


def genieclust(preds: Maps, target: Maps) -> Job:
    from genieclust.compare_partitions import adjusted_rand_score

    return each_annotator(lambda a, b: adjusted_rand_score(b.numpy().ravel(), a.numpy().ravel()), preds, target)


def cells(side: int) -> Tensor:
    """One synthetic image of 4 x 4 cells, with shuffled ids."""
    ids = torch.randperm((side // 4) ** 2, generator=torch.Generator().manual_seed(0)).view(1, side // 4, -1)
    return ids.repeat_interleave(4, 1).repeat_interleave(4, 2)


def peers(args: argparse.Namespace) -> None:
    preds, target = samples.camvid(args.data, 512, 512)
    many = cells(4000)
    batches: dict[str, tuple[Maps, Maps]] = {
        "8 x 512 x 512": (preds, target),
        "a prediction of noise": (samples.noise(preds), target),
        "8 of BSDS": samples.bsds(args.data),
        "4000 x 4000, a million ids": (many.roll(1, 2), many),
    }
    columns = []
    for batch in batches.values():
        is_large, there = batch[1] is many, [moved(maps, args.device) for maps in batch]
        jobs = {
            'EPR, `pairs="all"`': update(*batch, args.device, pairs="all"),
            "`variation_of_information`": partial(F.variation_of_information, *there),
            "scikit-image `adapted_rand_error`": scikit_image(*batch),
            "scikit-image `variation_of_information`": each_annotator(
                lambda a, b: variation_of_information(b.numpy(), a.numpy()), *batch
            ),
        }
        if find_spec("genieclust") and not is_large:
            jobs["genieclust `adjusted_rand_score`"] = genieclust(*batch)
        timings = race(jobs, args.device, args.rounds, slow=list(jobs)[2:] if is_large else ())
        ours = next(iter(timings.values()))
        columns.append({name: timing.against(ours) for name, timing in timings.items()})
    rows = [[name, *(column.get(name, "table too large") for column in columns)] for name in columns[0]]
    print_table(["ms (times EPR's)", *batches], rows)


def ids(args: argparse.Namespace) -> None:
    preds, target = (maps.to(args.device).flatten() for maps in samples.camvid(args.data, 512, 512))
    jobs = {
        "ids up to 11": partial(F.rand_index, preds, target),
        "ids up to 2^60": partial(F.rand_index, preds << 56, target << 56),
    }
    timings = race(jobs, args.device, args.rounds)
    rows = [(name, timings[name], f"{peak_megabytes(job, args.device):.1f}") for name, job in jobs.items()]
    print_table([f"`rand_index` of {len(preds):,} points", "ms", "peak MB"], rows)


if __name__ == "__main__":
    main(__doc__, peers, ids)
