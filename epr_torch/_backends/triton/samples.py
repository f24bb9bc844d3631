"""Tiny inputs for `selfcheck`, which select the same binaries as a user's own.

Each function takes the arguments of the method that it is named after. It keeps what a kernel is compiled for:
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
# Regions of many pixels, of a few, and of one.
_SHARES = np.array([200, 150, 100, 80, 30, 10, 5, 3, *[1] * 8]) / 586


def labels(preds: Tensor, threshold: float | None, find_nan: bool) -> Arguments:
    return _class_scores(preds, shift=threshold or 0), threshold, find_nan


def box_sums(target: Images, ignore: Ignore) -> Arguments:
    return _label_maps(target, ignore, seed=0), ignore


def count(target: Images, ignore: Ignore, preds: Images, *options: Any) -> Arguments:
    """For each method that takes predicted labels."""
    return *box_sums(target, ignore), _label_maps(preds, (), seed=1), *map(_narrowed, options)


def loss_sums(
    target: Images, ignore: Ignore, preds: Tensor, rule: Rule | None, from_logits: bool, *flags: bool
) -> Arguments:
    tiny = _class_scores(preds)
    if not from_logits:
        tiny.copy_(tiny.double().softmax(1) if tiny.shape[1] > 1 else tiny.double().sigmoid())
    return *box_sums(target, ignore), tiny, _narrowed(rule), from_logits, *flags


def divide(counts: Tensor, formula: Formula) -> Arguments:
    values = np.random.default_rng(0).integers(2**40, size=(130, counts.shape[1])) >> np.arange(130)[:, None] % 45
    return torch.from_numpy(np.sort(values)[:, [1, 0, *range(2, counts.shape[1])]]), formula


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


def _class_scores(preds: Tensor, shift: float = 0) -> Tensor:
    tiny = (_normal(2, *_sides(preds.shape), preds.shape[1]) + shift).to(preds.dtype).movedim(-1, 1)
    return tiny if preds.stride(1) == 1 else tiny.clone(memory_format=torch.contiguous_format)


def _label_maps(images: Images, ignore: Ignore, seed: int) -> Images:
    """Two images, like the first and the last of these."""
    generator, maps = np.random.default_rng(seed), []
    for image in (images[0], images[-1]):
        signed, held = as_signed(image, ignore)
        # The labels differ in their highest bits alone, and some are ignored.
        ids = np.arange(-8, 8, dtype=np.int64) << 8 * image.element_size() - 4
        ids[3 : 3 + len(held[:2])] = held[:2]
        shape = *(min(annotators, 2) for annotators in image.shape[:-3]), *_sides(image.shape)
        maps.append(torch.from_numpy(generator.choice(ids, shape, p=_SHARES)).to(signed.dtype).view(image.dtype))
    return torch.stack(maps) if isinstance(images, Tensor) else maps


def _narrowed(option: Any) -> Any:
    """A rule whose window fits the tiny images. Any other option stays as it is."""
    if not isinstance(option, Rule):
        return option
    return Rule(0.25, 0.07, None, option.connected, (2, 3, 10) if option.fixed() else None)
