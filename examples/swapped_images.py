"""How well each score tells a person's segmentation of an image from a segmentation of another image.

python examples/swapped_images.py DATA

The test follows Pont-Tuset and Marques, "Measures and Meta-Measures for the Supervised Evaluation of Image
Segmentation", CVPR 2013.
"""

import argparse
import random
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from paper_common import print_table
from torch import Tensor

from epr_torch import functional as F
from epr_torch.io import read_labels

# Higher is better for each of these.
SCORES = {
    "PRI": partial(F.probabilistic_rand, pairs="all"),
    "adjusted Rand": F.adjusted_rand,
    "variation of information": lambda pred, target: -F.variation_of_information(pred, target),
    "covering": F.segmentation_covering,
    "EPR": F.extended_probabilistic_rand,
    "balanced EPR": partial(F.extended_probabilistic_rand, balanced=True),
}


def trial(images: Sequence[Tensor], index: int, rng: random.Random) -> tuple[Tensor, Tensor, Tensor]:
    """One annotation of an image, one of another image, and the first image's other annotations."""
    target = list(images[index])
    own = target.pop(rng.randrange(len(target)))
    swapped = rng.choice(rng.choice([*images[:index], *images[index + 1 :]]))
    return own, swapped if swapped.shape == own.shape else swapped.T, torch.stack(target)


def sorted_by_threshold(own: np.ndarray, swapped: np.ndarray) -> float:
    """The share of all scores that the best single threshold puts on the right side."""
    return max(np.mean(np.r_[own >= threshold, swapped < threshold]) for threshold in own)


def draw(images: Sequence[Tensor], seed: int) -> np.ndarray:
    """For each score, the share that one threshold sorts, and the share of images whose own annotation wins."""
    rng = random.Random(seed)
    values = np.empty((len(SCORES), 2, len(images)))
    for index in range(len(images)):
        *preds, target = trial(images, index, rng)
        values[..., index] = [[score(pred, target).item() for pred in preds] for score in SCORES.values()]
    return np.array([(sorted_by_threshold(own, swapped), np.mean(own > swapped)) for own, swapped in values])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, help="a folder with BSDS500's groundTruth somewhere below it")
    parser.add_argument("--images", type=int, help="how many of the test images to take (default: all)")
    parser.add_argument("--draws", type=int, default=10, help="how often to repeat the test (default: 10)")
    args = parser.parse_args()
    paths = sorted(args.data.rglob("groundTruth/test/*.mat"))[: args.images]
    if len(paths) < 2 or args.draws < 1:
        parser.error(f"the test needs a draw, and two files in a groundTruth/test below {args.data}")
    images = [read_labels(path) for path in paths]
    percents = 100 * np.stack([draw(images, seed) for seed in range(args.draws)], axis=-1)
    print_table(
        f"Percent right on {len(images)} images: the mean and the range of {args.draws} draws",
        ["score", "by one threshold", "within each image"],
        [
            [name, *(f"{draws.mean():.2f} ({draws.min():.2f} to {draws.max():.2f})" for draws in columns)]
            for name, columns in zip(SCORES, percents, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
