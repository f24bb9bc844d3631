"""One training run, and the file that remembers it."""

import json
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

import torch

from benchmarks.training.objective import Objective, Recipe
from examples.train_camvid import Decoder, Scenes, camvid, evaluate, instance_ids, predict, train

Scores = dict[str, float]


class Run(NamedTuple):
    width: int  # of the label maps
    labelled: int  # how many images keep their class labels
    recipe: Recipe
    split: Literal["val", "test"]
    seed: int


def read(results: Path) -> dict[Run, Scores]:
    records = map(json.loads, results.read_text().splitlines() if results.exists() else [])
    return {Run(**each["run"] | {"recipe": Recipe(**each["run"]["recipe"])}): each["scores"] for each in records}


class Lab:
    """Gives a run's scores from the results file, and trains only if they are not there."""

    def __init__(self, results: Path, data: Path, features: Path, device: torch.device) -> None:
        self.results, self.device = results, device

        @lru_cache(maxsize=2)
        def scenes(width: int, split: str) -> tuple[Scenes, Scenes]:
            return _scenes(lambda name: camvid(data / "camvid", name, features, (width * 3 // 4, width)), split)

        self.scenes = scenes

    def scores(self, run: Run) -> Scores:
        if run not in read(self.results):
            scores = {name: round(score, 5) for name, score in self._train(run).items()}
            record = {"run": run._asdict() | {"recipe": run.recipe.changes()}, "scores": scores}
            with self.results.open("a") as file:
                print(json.dumps(record), file=file)
        return read(self.results)[run]

    def _train(self, run: Run) -> Scores:
        scenes, unseen = self.scenes(run.width, run.split)
        torch.manual_seed(run.seed)
        labelled = torch.randperm(len(scenes.labels)) < run.labelled
        ids = instance_ids(scenes.labels) if run.recipe.uses_instance_ids() and not labelled.all() else None
        net = Decoder(scenes.features.shape[2], run.recipe.channels).to(self.device)
        objective = Objective(run.recipe, net, scenes.labels[labelled].to(self.device))
        train(net, scenes, ids, labelled, objective, run.recipe.lr)
        return evaluate(predict(net, unseen), unseen.labels, with_classes=run.labelled > 0)


def _scenes(load: Callable[[str], Scenes], split: str) -> tuple[Scenes, Scenes]:
    """The scenes to train on, and those to score."""
    scenes = load("train")
    if split == "test":
        return scenes, load("test")
    # CamVid's validation split is a few seconds of one street, so stretches of the training videos join it.
    held = torch.arange(len(scenes.labels)) // 10 % 6 == 3
    unmirrored = scenes._replace(features=scenes.features[:, :1])
    unseen = (torch.cat([ours[held], theirs[::5]]) for ours, theirs in zip(unmirrored, load("val"), strict=True))
    return Scenes(*(part[~held] for part in scenes)), Scenes(*unseen)
