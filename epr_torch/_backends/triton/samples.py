"""Tiny inputs for `selfcheck`, which select the same binaries as a user's own.

Each function takes the request of a job that it is for. It keeps what a kernel is compiled for:
dtypes, classes, channels last, one annotator or several, images or volumes, ignored labels, and flags. The values
come from a generator of its own, which leaves the caller's seed and defaults out of it.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from epr_torch._backends.contract import Backward, ClassScores, Counts, Request
from epr_torch._inputs.labels import Images, as_signed
from epr_torch._options import Options

# There is work for every warp of a program, and for a second program.
_IMAGE, _VOLUME = (1, 9, 67), (3, 5, 67)
# Where one binary serves any number of classes, its loop must take several turns.
_CLASSES = 9
# Regions of many pixels, of a few, and of one.
_SHARES = np.array([200, 150, 100, 80, 30, 10, 5, 3, *[1] * 8]) / 586


def class_scores(request: ClassScores) -> ClassScores:
    preds, threshold = request.preds, request.options.threshold
    classes = max(preds.shape[1], _CLASSES) if threshold is None else 1
    return replace(request, preds=_class_scores(preds, classes, shift=threshold or 0))


def in_window(request: Request) -> Request:
    target = _label_maps(request.target, request.options.ignore_index, seed=0)
    return Request(_label_maps(request.preds, (), seed=1), target, _narrowed(request.options))


def of_classes(request: Request) -> Request:
    """More classes than a program adds up, on both sides of a byte's sign, and labels that are none."""
    tiny = in_window(request)
    target = _label_maps(request.target, request.options.ignore_index, seed=0, labels=range(-7, 220, 7))
    return replace(tiny, target=target, options=replace(tiny.options, num_classes=200))


def over_all_pairs(request: Request) -> Request:
    target = _label_maps(request.target, request.options.ignore_index, seed=0, several=True)
    return Request(_label_maps(request.preds, (), seed=1) if len(request.preds) else [], target, request.options)


def loss(request: Request) -> Request:
    """Always with a gradient, and balanced over all pairs: the binaries are the same."""
    options, classes = request.options, request.class_scores.shape[1]
    all_pairs = options.pairs == "all"
    preds = _class_scores(request.class_scores, max(classes, _CLASSES) if all_pairs and classes > 2 else classes)
    target = _label_maps(request.target, options.ignore_index, seed=0, several=all_pairs)
    # Logits that ignored the target would have a balanced loss of 1, whatever a kernel made of their overlap.
    for logits, annotations in zip(preds, target, strict=True):
        logits += _hint(annotations[0], len(logits))
    if not options.from_logits:
        preds.copy_(preds.double().softmax(1) if classes > 1 else preds.double().sigmoid())
    return Request(preds, target, replace(options, balanced=True) if all_pairs else _narrowed(options), True)


def counts(request: Counts) -> Counts:
    values = np.random.default_rng(0).integers(2**40, size=(130, request.counts.shape[1]))
    return replace(request, counts=torch.from_numpy(np.sort(values >> np.arange(130)[:, None] % 45)))


def backward(request: Backward) -> Backward:
    gradient, upstream = _normal(3, 2100).to(request.gradient.dtype), _normal(3).to(request.upstream.dtype)
    slope = torch.arange(-2, 1, device="cpu").to(request.slope.dtype)
    return replace(request, gradient=gradient, slope=slope, upstream=upstream)


def _normal(*shape: int) -> Tensor:
    return torch.from_numpy(2 * np.random.default_rng(0).standard_normal(shape))


def _hint(labels: Tensor, classes: int) -> Tensor:
    """Logits that favour one class in each region, enough to stand out from `_normal` in all the others."""
    ranks = as_signed(labels)[0].unique(return_inverse=True)[1]
    return (4 + math.log(classes)) * one_hot(ranks % max(classes, 2), max(classes, 2)).movedim(-1, 0)[:classes]


def _sides(shape: Sequence[int]) -> tuple[int, ...]:
    """A volume with a side of 1 is an image to the kernels on pairs, but not to the others."""
    depth, height, width = shape[-3:]
    if depth == 1:
        return _IMAGE
    return (9, 1, 67) if height == 1 else (9, 67, 1) if width == 1 else _VOLUME


def _class_scores(preds: Tensor, classes: int, shift: float = 0) -> Tensor:
    tiny = (_normal(2, *_sides(preds.shape), classes) + shift).to(preds.dtype).movedim(-1, 1)
    return tiny if preds.stride(1) == 1 else tiny.clone(memory_format=torch.contiguous_format)


def _label_maps(
    images: Images, ignore: tuple[int, ...], seed: int, several: bool = False, labels: Sequence[int] = ()
) -> Images:
    """Two images, like the first and the last of these. With `several`, even one annotator becomes two."""
    generator, maps = np.random.default_rng(seed), []
    for image in (images[0], images[-1]):
        signed, held = as_signed(image, ignore)
        # Unless they are given, the labels differ in their highest bits alone. Some are ignored.
        ids = np.array(labels or np.arange(-8, 8, dtype=np.int64) << 8 * image.element_size() - 4, np.int64)
        ids[3 : 3 + len(held[:2])] = held[:2]
        shape = *(min(annotators + several, 2) for annotators in image.shape[:-3]), *_sides(image.shape)
        drawn = generator.choice(ids, shape, p=None if labels else _SHARES)
        maps.append(torch.from_numpy(drawn).to(signed.dtype).view(image.dtype))
    return torch.stack(maps) if isinstance(images, Tensor) else maps


def _narrowed(options: Options) -> Options:
    """Options of the same kind, whose window fits the tiny images."""
    window = (2, 3, 10) if options.window or options.granularity else None
    return replace(options, alpha=0.25, beta=0.07, granularity=None, window=window)
