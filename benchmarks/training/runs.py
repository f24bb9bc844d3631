"""One training run, and the file that remembers it."""

import json
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Literal, NamedTuple

import torch

from benchmarks.training.finetune import finetune, load, segment, shares_of
from benchmarks.training.measures import border_scores
from benchmarks.training.objective import Objective, Recipe
from benchmarks.training.studies import ALL
from benchmarks.training.terms import Terms
from benchmarks.training.unet import UNet, pretrained_encoder
from examples.train_camvid import Decoder, Scenes, camvid, evaluate, instance_ids, predict, train

Scores = dict[str, float]


class Run(NamedTuple):
    labelled: int  # how many images keep their class labels
    recipe: Terms | Recipe  # with all of them a U-Net trains, and otherwise a decoder on frozen features
    split: Literal["val", "test"]
    seed: int


def changes(recipe: Terms | Recipe) -> dict[str, object]:
    return {name: value for name, value in recipe._asdict().items() if value != recipe._field_defaults[name]}


def read(results: Path) -> dict[Run, Scores]:
    def run(labelled: int, recipe: dict, split: Literal["val", "test"], seed: int) -> Run:
        return Run(labelled, Terms(**recipe) if labelled == ALL else Recipe(**recipe), split, seed)

    records = map(json.loads, results.read_text().splitlines() if results.exists() else [])
    return {run(**each["run"]): each["scores"] for each in records}


class Lab:
    """Gives a run's scores from the results file, and trains only if they are not there."""

    def __init__(self, results: Path, data: Path, features: Path, device: torch.device) -> None:
        self.results, self.device = results, device
        self.photos = cache(partial(load, data / "camvid"))
        self.scenes = cache(partial(_scenes, partial(camvid, data / "camvid", cache=features)))

    def scores(self, run: Run) -> Scores:
        if run not in read(self.results):
            found = self._train_unet(run) if run.labelled == ALL else self._train_decoder(run)
            scores = {name: round(score, 5) for name, score in found.items()}
            record = {"run": run._asdict() | {"recipe": changes(run.recipe)}, "scores": scores}
            with self.results.open("a") as file:
                print(json.dumps(record), file=file)
        return read(self.results)[run]

    def _train_unet(self, run: Run) -> Scores:
        torch.manual_seed(run.seed)
        seen, target = self.photos("train")
        net = UNet(pretrained_encoder(), shares_of(target)).to(self.device)
        finetune(net, seen, target, run.recipe.criterion(), run.seed)
        images, labels = self.photos(run.split)
        return border_scores(segment(net, images), labels)

    def _train_decoder(self, run: Run) -> Scores:
        scenes, unseen = self.scenes(run.split)
        torch.manual_seed(run.seed)
        labelled = torch.randperm(len(scenes.labels)) < run.labelled
        ids = instance_ids(scenes.labels) if run.recipe.uses_instance_ids() else None
        net = Decoder(scenes.features.shape[2], run.recipe.channels).to(self.device)
        objective = Objective(run.recipe, net, scenes.labels[labelled].to(self.device))
        train(net, scenes, ids, labelled, objective, run.recipe.lr)
        return evaluate(predict(net, unseen), unseen.labels, with_classes=run.labelled > 0)


def _scenes(read_split: Callable[[str], Scenes], split: str) -> tuple[Scenes, Scenes]:
    """The scenes to train on, and those to score."""
    scenes = read_split("train")
    if split == "test":
        return scenes, read_split("test")
    # CamVid's validation split is a few seconds of one street, so stretches of the training videos join it.
    held = torch.arange(len(scenes.labels)) // 10 % 6 == 3
    unmirrored = scenes._replace(features=scenes.features[:, :1])
    unseen = (
        torch.cat([ours[held], theirs[::5]]) for ours, theirs in zip(unmirrored, read_split("val"), strict=True)
    )
    return Scenes(*(part[~held] for part in scenes)), Scenes(*unseen)
