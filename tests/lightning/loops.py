"""Small models, loaders and real Trainers, of both Lightning packages."""

from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest import mock

import lightning.pytorch
import pytest
import pytorch_lightning
import torch
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset
from torchmetrics import MetricCollection

from epr_torch import ClasswiseEPR, ExtendedProbabilisticRand, ProbabilisticRand, VariationOfInformation
from epr_torch.functional import (
    classwise_epr,
    extended_probabilistic_rand,
    probabilistic_rand,
    variation_of_information,
)
from epr_torch.plot import _drawing, _figure
from tests.scenes import blobs

PACKAGES = [lightning.pytorch, pytorch_lightning]
# For what does not depend on the package.
L = PACKAGES[0]
PREDS, TARGET = blobs(9, 14, 18, seed=1), blobs(9, 14, 18, seed=2)

strict_warnings = pytest.mark.filterwarnings(
    "ignore:.*does not have many workers",
    "ignore:.*LeafSpec",
    "error:The ``compute`` method",
    "error::epr_torch.InputWarning",
)


def epr(images, **options):
    return extended_probabilistic_rand(PREDS[list(images)], TARGET[list(images)], **options).item()


def worst(images, count):
    return sorted(images, key=lambda image: epr([image]))[:count]


@contextmanager
def recorded_pictures():
    """What this process is asked to draw. Drawing is slow, so each file holds only its caption."""
    pictures, real = [], _drawing.draw

    def draw(*given):
        names = ("labels", "target", "photograph", "options")
        return SimpleNamespace(**dict(zip(names, given, strict=True)), figure=partial(real, *given))

    def png(picture, caption):
        picture.caption = caption
        pictures.append(picture)
        return caption.encode()

    with mock.patch.object(_drawing, "draw", draw), mock.patch.object(_figure, "png_with_caption", png):
        yield pictures


def dataset(images):
    return TensorDataset(PREDS[list(images)], TARGET[list(images)])


def loader(images, batch_size=2, **options):
    return DataLoader(dataset(images), batch_size=batch_size, **options)


def model(pl, step=lambda module, preds, target: {"preds": preds, "target": target}):
    class Model(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.ones(()))

        def training_step(self, batch):
            return self.weight**2

        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            return step(self, *batch)

        test_step = validation_step

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    return Model()


def trainer(pl, *callbacks, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return pl.Trainer(callbacks=list(callbacks), **quiet | {"accelerator": "cpu", "max_epochs": 2} | options)


def logged(trainer):
    return {key: value.item() for key, value in trainer.callback_metrics.items()}


def validate(callback, loaders, *step):
    """What is logged for each loader."""
    return trainer(L, callback).validate(model(L, *step), loaders, verbose=False)


def logging_model(pl):
    def step(module, preds, target):
        module.metrics.update(preds, target)
        module.log_dict(module.metrics)
        module.voi(preds, target)
        module.log("voi", module.voi, on_step=True, on_epoch=True)
        module.classes.update(preds, target)
        module.log("classes", module.classes)

    module = model(pl, step)
    module.metrics = MetricCollection({"epr": ExtendedProbabilisticRand(), "pr": ProbabilisticRand()})
    module.voi, module.classes = VariationOfInformation(), ClasswiseEPR(4)
    return module


def assert_self_log_works(run, pl):
    run.fit(logging_model(pl), loader([0, 1]), loader(range(6)))
    voi, pr = (
        function(PREDS[:6], TARGET[:6]).item() for function in (variation_of_information, probabilistic_rand)
    )
    classes = classwise_epr(PREDS[:6], TARGET[:6], 4).item()
    assert logged(run) == {"epr": epr(range(6)), "classes": classes, "pr": pr, "voi": voi, "voi_epoch": voi}


class Backwards(DistributedSampler):
    def __iter__(self):
        return reversed(list(super().__iter__()))
