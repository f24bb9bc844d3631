"""Hands pictures to the loggers that show them, and writes them as files for the others."""

import io
from collections.abc import Sequence
from itertools import count
from typing import Any, NamedTuple

import fsspec
import numpy as np
from PIL import Image


class Picture(NamedTuple):
    png: bytes
    sample: str
    caption: str


def log_pictures(trainer: Any, key: str, pictures: Sequence[Picture]) -> None:
    """Every process calls this, and the first one writes."""
    root = trainer.log_dir or trainer.default_root_dir  # `log_dir` waits for all processes.
    if not trainer.is_global_zero or not pictures:
        return
    shown = [_show(logger, key, pictures, trainer.global_step) for logger in trainer.loggers]
    if not (shown and all(shown)):
        _save(f"{root}/{key}/epoch={trainer.current_epoch}-step={trainer.global_step}", pictures)


def _show(logger: Any, key: str, pictures: Sequence[Picture], step: int) -> bool:
    """Log the pictures if this logger can show them, and say whether it can."""
    # By name, since each of Lightning's packages has its own classes.
    kinds = {cls.__name__ for cls in type(logger).__mro__}
    images = (Image.open(io.BytesIO(picture.png)).convert("RGB") for picture in pictures)
    if "TensorBoardLogger" in kinds:
        for place, image in enumerate(images, 1):
            logger.experiment.add_image(f"{key}/{place}", np.array(image), step, dataformats="HWC")
    elif "WandbLogger" in kinds:
        logger.log_image(key, list(images), step, caption=[picture.caption for picture in pictures])
    else:
        return False
    return True


def _save(url: str, pictures: Sequence[Picture]) -> None:
    """Write to a new folder, which is numbered like a checkpoint if its name is taken."""
    files, path = fsspec.core.url_to_fs(url)
    names = (f"{path}-v{version}" if version else path for version in count())
    folder = next(name for name in names if not files.exists(name))
    files.makedirs(folder, exist_ok=True)
    for place, picture in enumerate(pictures, 1):
        files.pipe_file(f"{folder}/{place}_{picture.sample.replace(' ', '_')}.png", picture.png)
