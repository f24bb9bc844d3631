"""What each score gives for a good result and for five faults, on photographs, nuclei and neurons.

python examples/compare_scores.py DATA
"""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from paper_common import cut, load
from torch import Tensor

from epr_torch import functional as F
from epr_torch.io import read_labels

COLUMNS = ("EPR", "balanced", "PRI", "ARI", "error", "split", "merge", "covering")


def faults(base: Tensor, good: Tensor, fine: Tensor) -> dict[str, Tensor]:
    """The predictions to score. The last two are made from `base`, whose largest region stands for background."""
    labels, areas = base.unique(return_counts=True)
    background = labels[areas.argmax()]
    return {
        "good": good,
        "one region": torch.zeros_like(base),
        "singletons": torch.arange(base.numel()).view(base.shape),
        "over-segmented": fine,
        "objects merged": base != background,
        "half missed": base.masked_fill(base % 2 == 0, background),
    }


def score(pred: Tensor, target: Tensor, **options: Any) -> Tensor:
    """One image's value in each column."""
    _, split, merge = F.voi_terms(pred, target, **options)
    return torch.hstack(
        [
            F.extended_probabilistic_rand(pred, target, **options),
            F.extended_probabilistic_rand(pred, target, balanced=True, **options),
            F.probabilistic_rand(pred, target, pairs="all", **options),
            F.adjusted_rand(pred, target, **options),
            F.adapted_rand_error(pred, target, **options),
            split,
            merge,
            F.segmentation_covering(pred, target, **options),
        ]
    )


def show(title: str, images: Iterable[tuple[dict[str, Tensor], Tensor]], **options: Any) -> None:
    """Print each prediction's mean scores."""
    rows = [{name: score(pred, target, **options) for name, pred in preds.items()} for preds, target in images]
    print(f"\n{title}")
    for name in rows[0]:
        means = torch.stack([row[name] for row in rows]).mean(0).round(decimals=2) + 0  # without -0.00
        print(f"  {name:16}" + "".join(f"{value:9.2f}" for value in means.tolist()))


def photograph(ucm2: Path, annotations: Path) -> tuple[dict[str, Tensor], Tensor]:
    contours, target = load(ucm2, annotations)
    good = cut(contours, 0.2)
    return faults(good, good, cut(contours, 0.02)), target


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder of public data (see docs/contributing.md)")
    parser.add_argument("--images", type=int, help="how many of BSDS500's test images to take (default: all)")
    args = parser.parse_args()
    if missing := [name for name in ("bsds500", "nuclei", "neurons") if not (args.data / name).is_dir()]:
        parser.error(f"found no {', '.join(missing)} below {args.data}")
    print(" " * 18 + "".join(f"{name:>9}" for name in COLUMNS))

    hierarchies = sorted(args.data.glob("bsds500/ucm2/test/*.mat"))[: args.images]
    show("BSDS500", (photograph(path, args.data / "bsds500/groundTruth/test" / path.name) for path in hierarchies))

    nuclei = read_labels(args.data / "nuclei/mask.tif")[0].long()
    y, x = torch.meshgrid(*map(torch.arange, nuclei.shape), indexing="ij")
    fragments = torch.where(nuclei > 0, nuclei * nuclei.numel() + y // 8 * nuclei.shape[1] + x // 8, 0)
    preds = faults(nuclei, nuclei.roll(1, 1), fragments)
    show("Nuclei, background counted", [(preds, nuclei)])
    show("Nuclei, ignore_index=0", [(preds, nuclei)], ignore_index=0)

    truth, good, fine = (
        read_labels(args.data / f"neurons/{name}.tif", spatial_dims=3)[0].long()
        for name in ("truth", "agglomerated", "watershed")
    )
    show("Neurons, ignore_index=0", [(faults(good, good, fine), truth)], ignore_index=0, spatial_dims=3)


if __name__ == "__main__":
    main()
