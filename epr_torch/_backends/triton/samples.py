"""Tiny inputs for `selfcheck`, which select the same binaries as a user's own.

Each function takes the arguments of the methods that it is for. It keeps what a kernel is compiled for:
dtypes, classes, channels last, one annotator or several, images or volumes, ignored labels, and flags. The values
come from a generator of its own, which leaves the caller's seed and defaults out of it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._backends.contract import SoftSums
from epr_torch._backends.ratios import Formula
from epr_torch._inputs.labels import Images, as_signed

Arguments = tuple[Any, ...]
Ignore = tuple[int, ...]

# There is work for every warp of a program, and for a second program.
_IMAGE, _VOLUME = (1, 9, 67), (3, 5, 67)
# Where one binary serves any number of classes, its loop must take several turns.
_CLASSES = 9
# Regions of many pixels, of a few, and of one.
_SHARES = np.array([200, 150, 100, 80, 30, 10, 5, 3, *[1] * 8]) / 586


def labels(preds: Tensor, threshold: float | None, find_nan: bool) -> Arguments:
    if threshold is not None:
        return _class_scores(preds, 1, shift=threshold), threshold, find_nan
    return _class_scores(preds, max(preds.shape[1], _CLASSES)), None, find_nan


def box_sums(target: Images, ignore: Ignore) -> Arguments:
    return _label_maps(target, ignore, seed=0, several=True), ignore


def in_window(target: Images, ignore: Ignore, preds: Images, rule: Rule) -> Arguments:
    return _label_maps(target, ignore, seed=0), ignore, _label_maps(preds, (), seed=1), _narrowed(rule)


def over_all_pairs(target: Images, ignore: Ignore, preds: Images, *ordered: bool) -> Arguments:
    return *box_sums(target, ignore), _label_maps(preds, (), seed=1), *ordered


def loss_sums(
    target: Images, ignore: Ignore, preds: Tensor, rule: Rule | None, from_logits: bool, _: bool, balanced: bool
) -> Arguments:
    """Always with a gradient, and balanced over all pairs: the binaries are the same."""
    classes = preds.shape[1]
    tiny = _class_scores(preds, max(classes, _CLASSES) if rule is None and classes > 2 else classes)
    if not from_logits:
        tiny.copy_(tiny.double().softmax(1) if classes > 1 else tiny.double().sigmoid())
    if rule is None:
        return *box_sums(target, ignore), tiny, None, from_logits, True, True
    return _label_maps(target, ignore, seed=0), ignore, tiny, _narrowed(rule), from_logits, True, balanced


def divide(counts: Tensor, formula: Formula) -> Arguments:
    values = np.random.default_rng(0).integers(2**40, size=(130, counts.shape[1])) >> np.arange(130)[:, None] % 45
    return torch.from_numpy(np.sort(values)), formula


def soft_loss(sums: SoftSums, dtype: torch.dtype, clamp: bool) -> Arguments:
    votes = torch.arange(130, device="cpu") % 7
    columns = _normal(130), votes // 2, votes
    return SoftSums._make([*map(Tensor.to, columns, (own.dtype for own in sums[:3])), None]), dtype, clamp


def scale(gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Arguments:
    slopes = torch.arange(-2, 1, device="cpu").to(slope.dtype)
    return _normal(3, 2100).to(gradient.dtype), slopes, _normal(3).to(upstream.dtype), dtype


def _normal(*shape: int) -> Tensor:
    return torch.from_numpy(2 * np.random.default_rng(0).standard_normal(shape))


def _sides(shape: Sequence[int]) -> tuple[int, ...]:
    """A volume with a side of 1 is an image to the kernels on pairs, but not to the others."""
    depth, height, width = shape[-3:]
    if depth == 1:
        return _IMAGE
    return (9, 1, 67) if height == 1 else (9, 67, 1) if width == 1 else _VOLUME


def _class_scores(preds: Tensor, classes: int, shift: float = 0) -> Tensor:
    tiny = (_normal(2, *_sides(preds.shape), classes) + shift).to(preds.dtype).movedim(-1, 1)
    return tiny if preds.stride(1) == 1 else tiny.clone(memory_format=torch.contiguous_format)


def _label_maps(images: Images, ignore: Ignore, seed: int, several: bool = False) -> Images:
    """Two images, like the first and the last of these. With `several`, even one annotator becomes two."""
    generator, maps = np.random.default_rng(seed), []
    for image in (images[0], images[-1]):
        signed, held = as_signed(image, ignore)
        # The labels differ in their highest bits alone, and some are ignored.
        ids = np.arange(-8, 8, dtype=np.int64) << 8 * image.element_size() - 4
        ids[3 : 3 + len(held[:2])] = held[:2]
        shape = *(min(annotators + several, 2) for annotators in image.shape[:-3]), *_sides(image.shape)
        maps.append(torch.from_numpy(generator.choice(ids, shape, p=_SHARES)).to(signed.dtype).view(image.dtype))
    return torch.stack(maps) if isinstance(images, Tensor) else maps


def _narrowed(rule: Rule) -> Rule:
    """A rule of the same kind, whose window fits the tiny images."""
    return Rule(0.25, 0.07, None, rule.connected, (2, 3, 10) if rule.fixed() else None)
