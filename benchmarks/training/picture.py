"""Train on synthetic scenes with and without soft EPR, and draw one: python -m benchmarks.training.picture FILE

The picture shows the seed with the median gain in boundary F, and that seed's scene with the median gain.
"""

import argparse
from pathlib import Path
from statistics import median_low

import numpy as np
import torch
import torch.nn.functional as F
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image, ImageDraw
from torch import Tensor

from benchmarks.harness import print_table
from benchmarks.training.objective import Objective, Recipe
from benchmarks.training.studies import TEST_SEEDS
from examples.train_camvid import Decoder, Scenes, borders, boundary_f, dilated, predict, train

HEIGHT, WIDTH, PATCH = 64, 80, 8
DISCS, POLES = 3, 4
CLASS_OF = np.repeat([0, 1, 2, 3], [1, 1, DISCS, POLES])
IMAGE_NOISE, FEATURE_NOISE = 0.03, 0.1
COLOURS = ["#dfe7ec", "#8fbf9f", "#0072b2", "#e69f00"]  # of the classes: sky, ground, discs and poles
BORDERS = {"border found": "#c8c8c8", "border missed": "#d7191c", "false border": "#000000"}
RECIPES = {"cross-entropy": Recipe(weighting=0), "cross-entropy + soft EPR": Recipe(weighting=0, soft_epr=0.5)}


def instance_map(rng: np.random.Generator) -> np.ndarray:
    """Sky and hilly ground, with discs and thin poles in front of them. `CLASS_OF` has each id's class."""
    canvas = Image.new("L", (WIDTH, HEIGHT))
    pen = ImageDraw.Draw(canvas)
    hills = zip(np.linspace(0, WIDTH, 6), HEIGHT * rng.uniform(0.4, 0.8, 6), strict=True)
    pen.polygon([(0, HEIGHT), *hills, (WIDTH, HEIGHT)], fill=1)
    for i, (x, y, radius) in enumerate(rng.uniform((0, 0, 3), (WIDTH, HEIGHT, 9), (DISCS, 3))):
        pen.ellipse((x - radius, y - radius, x + radius, y + radius), fill=2 + i)
    for i, (x, y, lean) in enumerate(rng.uniform((0, 0, -8), (WIDTH, HEIGHT / 2, 8), (POLES, 3))):
        pen.line((x, y, x + lean, y + HEIGHT / 2), fill=2 + DISCS + i)
    return np.array(canvas)


def scenes(count: int, seed: int) -> Scenes:
    """As with a real backbone, coarse features say what is there, and only the image says exactly where."""
    rng = np.random.default_rng(seed)
    ids = np.stack([instance_map(rng) for _ in range(count)])
    colours = rng.uniform(0.1, 0.9, (count, len(CLASS_OF), 3))[np.arange(count)[:, None, None], ids]
    images = torch.from_numpy(rng.normal(colours, IMAGE_NOISE).clip(0, 1)).float().movedim(-1, 1)
    labels = torch.from_numpy(CLASS_OF[ids])
    shares = F.avg_pool2d(F.one_hot(labels).movedim(-1, 1).float(), PATCH)
    features = torch.from_numpy(rng.normal(shares.numpy(), FEATURE_NOISE)).float()
    return Scenes(torch.stack([features, features.flip(-1)], dim=1), images, labels)


def predictions(recipe: Recipe, seed: int, seen: Scenes, unseen: Scenes) -> Tensor:
    torch.manual_seed(seed)
    net = Decoder(seen.features.shape[2], recipe.channels)
    labelled = torch.ones(len(seen.labels), dtype=torch.bool)
    train(net, seen, None, labelled, Objective(recipe, net, seen.labels), recipe.lr)
    return predict(net, unseen)


def median_gain(scores: list[list[float]]) -> int:
    """Which of these pairs of scores has the median gain. Of two in the middle, it is the lower."""
    gains = [after - before for before, after in scores]
    return gains.index(median_low(gains))


def figure(image: Tensor, labels: Tensor, preds: Tensor) -> Figure:
    """The class labels and the image, beside each prediction and the faults of its borders."""
    result = Figure(figsize=(9, 5.6), layout="constrained")
    top, bottom = result.subplots(2, 3, subplot_kw={"xticks": [], "yticks": []})
    classes = {"cmap": ListedColormap(COLOURS), "vmin": 0, "vmax": len(COLOURS) - 1}
    top[0].imshow(labels, **classes)
    top[0].set_title("class labels")
    bottom[0].imshow(image.permute(1, 2, 0))
    bottom[0].set_title("synthetic image")
    true = borders(labels[None])
    for name, pred, above, below in zip(RECIPES, preds, top[1:], bottom[1:], strict=True):
        above.imshow(pred, **classes)
        above.set_title(name)
        predicted = borders(pred[None])
        faults = true.long().masked_fill(true & ~dilated(predicted), 2).masked_fill(predicted & ~dilated(true), 3)
        below.imshow(faults[0], cmap=ListedColormap(["white", *BORDERS.values()]), vmin=0, vmax=len(BORDERS))
        below.set_title(f"boundary F {boundary_f(pred[None], labels[None]):.2f}")
    legend = [Patch(color=colour, label=name) for name, colour in BORDERS.items()]
    result.legend(handles=legend, loc="outside lower right", ncols=len(legend), frameon=False)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    file = parser.parse_args().file
    torch.set_num_threads(1)

    seen, unseen = scenes(256, seed=0), scenes(51, seed=1)
    runs = [
        torch.stack([predictions(each, seed, seen, unseen) for each in RECIPES.values()]) for seed in TEST_SEEDS
    ]
    by_seed = [[boundary_f(preds, unseen.labels) for preds in run] for run in runs]
    rows = ([seed, *(f"{score:.3f}" for score in pair)] for seed, pair in zip(TEST_SEEDS, by_seed, strict=True))
    print_table(["boundary F in seed", *RECIPES], rows)

    run = runs[median_gain(by_seed)]
    by_scene = [[boundary_f(preds[[i]], unseen.labels[[i]]) for preds in run] for i in range(len(unseen.labels))]
    shown = median_gain(by_scene)
    figure(unseen.images[shown], unseen.labels[shown], run[:, shown]).savefig(file, dpi=100)


if __name__ == "__main__":
    main()
