"""The few images that the page shows, drawn and packed into it."""

import base64
import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image

from epr_torch._cli import console
from epr_torch._cli.errors import describe, is_about_input
from epr_torch._cli.models import Match
from epr_torch._cli.verdict import telling_score
from epr_torch._cli.work import Reader
from epr_torch._cli.work.comparison import Comparison
from epr_torch._cli.work.photographs import read_photograph
from epr_torch._cli.work.tallies import at_borders
from epr_torch.plot._slices import worst_slice

_PER_REASON = 4
# For all pictures together. The rest of the page does not grow with the images, and takes far less.
_MOST_BYTES = 3_000_000


class Example(NamedTuple):
    """One image's pictures, each as a `data:` address."""

    image: int
    reason: str
    """Why it is shown: "differs" or "worst"."""
    score: str
    """The score that it was chosen by, and whose loss is drawn."""
    slice: int | None
    givens: dict[str, str]
    """Two at most of the photograph and the annotations, by their captions."""
    models: list[tuple[str, str]]
    """Each one's prediction, and where it lost."""


def examples(
    comparison: Comparison,
    matches: Sequence[Match],
    reader: Reader,
    photographs: Mapping[str, str],
    max_pixels: int,
) -> list[Example]:
    """Read and draw the images on which the models differ most, and then the worst."""
    chosen = _chosen(comparison)
    room = _MOST_BYTES // (len(chosen) * 2 * (len(comparison.models) + 1))

    def example(index: int, reason: str, score: str) -> Example:
        match, photograph = matches[index], None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They were given when these files were scored.
            images = reader.images(match.preds, match.targets)
        pred, target, options = images[0]
        if path := photographs.get(match.name):
            with _optional("a photograph"):
                photograph = torch.from_numpy(
                    read_photograph(path, pred.shape[-options.spatial_dims :], max_pixels)
                )
        pairs = at_borders(options) if score == "border_epr" else options
        balanced = replace(pairs, balanced=True, num_classes=options.num_classes)
        view = worst_slice([image.pred for image in images], target, photograph, balanced)
        givens = {} if view.photograph is None else {"photograph": view.photograph}
        for k, annotation in enumerate(view.annotations[: 2 - len(givens)], 1):
            givens[f"target, annotator {k} of {len(target)}" if len(target) > 1 else "target"] = annotation
        return Example(
            index,
            reason,
            score,
            view.number if options.spatial_dims == 3 else None,
            {caption: _packed(picture, room) for caption, picture in givens.items()},
            [(_packed(a, room), _packed(b, room)) for a, b in zip(view.predictions, view.losses, strict=True)],
        )

    drawn = []
    for index, (reason, score) in chosen.items():
        with _optional(f"the pictures of {comparison.images[index]}"):
            drawn.append(example(index, reason, score))
    return drawn


def _chosen(comparison: Comparison) -> dict[int, tuple[str, str]]:
    """Each image's reason and score. NaN sorts last, and is not above anything."""
    score = telling_score(comparison)
    spread = np.ptp([model.per_image[score] for model in comparison.models], axis=0)
    mean = np.mean([model.per_image["balanced_epr"] for model in comparison.models], axis=0)
    # A small set keeps some of its images for the second kind.
    differing = [i for i in np.argsort(-spread)[: min(_PER_REASON, len(spread) // 2)].tolist() if spread[i] > 0]
    worst = [i for i in np.argsort(mean)[:_PER_REASON].tolist() if not np.isnan(mean[i])]
    return dict.fromkeys(differing, ("differs", score)) | {
        i: ("worst", "balanced_epr") for i in worst if i not in differing
    }


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """A bad file, or a lack of memory, costs only this part of the page."""
    try:
        yield
    except Exception as error:
        if not is_about_input(error):
            raise
        console.warn(f"The page lacks {what}. {describe(error)}")


def _packed(pixels: np.ndarray, room: int) -> str:
    """An (h, w, 3) picture from 0 to 1, shrunk until its address has at most `room` bytes."""
    picture = Image.fromarray((pixels * 255).astype(np.uint8))
    while True:
        content = io.BytesIO()
        picture.save(content, "WEBP", quality=85)
        address = f"data:image/webp;base64,{base64.b64encode(content.getvalue()).decode()}"
        if len(address) <= room or max(picture.size) == 1:
            return address
        picture.thumbnail((max(picture.size) * 3 // 4,) * 2)
