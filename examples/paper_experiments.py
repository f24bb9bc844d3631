"""Rerun the experiments of Shimodaira's EPR paper on the three of its images that are identified in BSDS500.

Cuts of the gPb-owt-ucm hierarchy stand in for the paper's segmentations, which are not available. So
region sizes and pair counts can be compared with the paper's figures, and EPR values cannot.

    python examples/paper_experiments.py DATA [--plot FILE]
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from paper_common import ALPHA_GRID, ALPHAS, THRESHOLDS, cut, find, load, parser, print_table, strictest
from torch import Tensor

from epr_torch.awps import measure_granularity
from epr_torch.functional import epr_terms, extended_probabilistic_rand

# BSDS500 id, the annotators that the paper used, and its (Hm, Vm, mean number of regions).
IMAGES = {
    "rock": (295087, [3, 5, 6], ("99.43", "62.10", "22.0")),
    "leopard": (134052, [0, 3, 4], ("230.3", "123.3", "7.7")),
    "flowers": (124084, [1, 2, 4], ("82.33", "71.72", "34.7")),
}
# The pairs in the paper's tables 4 and 5, for each (Hm, Vm) and each of its betas.
PAPER_BETAS = (0.0275, 0.055, 0.11, 0.165, 0.22)
PAPER_PAIRS = {
    (140.9, 91.22): (2.10e7, 6.50e6, 1.94e6, 7.79e5, 3.93e5),
    (82.33, 71.72): (3.03e7, 6.21e6, 1.69e6, 8.23e5, 4.15e5),
}
BETAS = (0.0055, 0.011, *PAPER_BETAS)
LEVELS = np.arange(1, 100) / 100
STANDARD = 0.12  # the cut whose curves are shown


class Image(NamedTuple):
    ucm2: np.ndarray
    target: Tensor


Curves = dict[str, np.ndarray]


def region_sizes(images: dict[str, Image]) -> None:
    rows = []
    for name, (_, target) in images.items():
        height, width = measure_granularity(target[None])[0].tolist()
        regions = np.mean([len(annotation.unique()) for annotation in target])
        ours = (f"{width:#.4g}", f"{height:#.4g}", f"{regions:.1f}")
        rows.append([name, *(f"{a} ({b})" for a, b in zip(ours, IMAGES[name][2], strict=True))])
    print_table("Table 2: region sizes, ours (the paper's)", ["image", "Hm", "Vm", "mean regions"], rows)


def pair_counts() -> None:
    blank = torch.zeros(321, 481, dtype=torch.uint8)
    rows = []
    for (width, height), counts in PAPER_PAIRS.items():
        for beta, paper in zip(PAPER_BETAS, counts, strict=True):
            ours = int(epr_terms(blank, blank, beta=beta, granularity=(height, width)).num_pairs)
            rows.append([f"{width}, {height}", str(beta), f"{ours:,}", f"{paper:.2e}", f"{ours / paper - 1:+.2%}"])
    header = ["Hm, Vm", "beta", "ours", "paper", "difference"]
    print_table("Tables 4 and 5: pairs in a 481 x 321 image at alpha 0.55", header, rows)


def against_alpha(images: dict[str, Image]) -> Curves:
    """EPR, RPP, RMM and RPM at each alpha."""
    rows, curves = [], {}
    for name, (ucm2, target) in images.items():
        for threshold in THRESHOLDS:
            preds = cut(ucm2, threshold)
            terms = np.array([torch.cat(epr_terms(preds, target, alpha=alpha)[:4]).tolist() for alpha in ALPHAS])
            alpha, at_edge = strictest(terms[:, 0])
            shown = f"{alpha:.2f}{' (edge of the grid)' if at_edge else ''}"
            default = float(extended_probabilistic_rand(preds, target))
            rows.append([name, str(threshold), len(preds.unique()), shown, *terms[terms[:, 0].argmin()], default])
            if threshold == STANDARD:
                curves[name] = terms
    header = ["image", "cut", "regions", "strictest alpha", "EPR", "RPP", "RMM", "RPM", "EPR at 0.55"]
    print_table(f"The lowest EPR over {ALPHA_GRID}", header, rows)
    return curves


def against_beta(images: dict[str, Image]) -> Curves:
    curves = {}
    for name, (ucm2, target) in images.items():
        preds = cut(ucm2, STANDARD)
        curves[name] = np.array([float(extended_probabilistic_rand(preds, target, beta=beta)) for beta in BETAS])
    rows = [[name, *eprs] for name, eprs in curves.items()]
    print_table(f"EPR against beta, at alpha 0.55 and the cut at {STANDARD}", ["image", *map(str, BETAS)], rows)
    return curves


def against_regions(images: dict[str, Image]) -> Curves:
    """The number of regions, and EPR, at each level of the hierarchy."""
    rows, curves = [], {}
    for name, (ucm2, target) in images.items():
        cuts = (cut(ucm2, level) for level in LEVELS[::-1])
        points = [(len(preds.unique()), float(extended_probabilistic_rand(preds, target))) for preds in cuts]
        chosen = (points[0], max(points, key=lambda point: point[1]), points[-1])
        rows.append([name, *(f"{epr:.3f} ({regions})" for regions, epr in chosen)])
        curves[name] = np.array(points)
    header = ["image", "coarsest", "best", "finest"]
    print_table("EPR (regions) over the cuts at 0.99, 0.98, ..., 0.01", header, rows)
    return curves


def plot(alpha: Curves, beta: Curves, regions: Curves, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 6), layout="constrained")
    top, (by_alpha, by_beta, by_regions) = figure.subplots(2, 3)
    for axes, name in zip(top, IMAGES, strict=True):
        for values, term, style in zip(
            alpha[name].T, ("EPR", "RPP", "RMM", "RPM"), ("-", "--", "-.", ":"), strict=True
        ):
            axes.plot(ALPHAS, values, style, color="black", label=term)
        axes.set(title=f"{name}, cut at {STANDARD}", xlabel="alpha", ylim=(-0.35, 1))
        (line,) = by_alpha.plot(ALPHAS, alpha[name][:, 0])
        by_alpha.plot(strictest(alpha[name][:, 0])[0], alpha[name][:, 0].min(), "o", color=line.get_color())
        by_beta.semilogx(BETAS, beta[name] - beta[name][0], ".-", label=name)
        by_regions.semilogx(*regions[name].T, ".-")
    by_alpha.set(title="The strictest alpha", xlabel="alpha", ylabel="EPR")
    by_beta.set(title="Convergence in beta", xlabel="beta", ylabel=f"EPR - EPR at beta {BETAS[0]}")
    by_beta.axvline(0.055, color="grey", linewidth=0.8)
    by_regions.set(title="Under- to over-segmentation", xlabel="regions", ylabel="EPR")
    figure.legend(*top[0].get_legend_handles_labels(), ncols=4, loc="outside upper center")
    by_beta.legend()
    figure.savefig(path, dpi=90)


def main() -> None:
    args = parser(__doc__).parse_args()
    images = {}
    for name, (number, annotators, _) in IMAGES.items():
        ucm2, target = load(*(find(args.data, f"{kind}/*/{number}.mat") for kind in ("ucm2", "groundTruth")))
        images[name] = Image(ucm2, target[annotators])
    region_sizes(images)
    pair_counts()
    curves = against_alpha(images), against_beta(images), against_regions(images)
    if args.plot:
        plot(*curves, args.plot)


if __name__ == "__main__":
    main()
