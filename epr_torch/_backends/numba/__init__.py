"""The CPU back end: vectorised Numba kernels, run on PyTorch's number of threads."""

import math
from functools import lru_cache, partial

import numba
import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.pairs import Window
from epr_torch._awps.rule import RegionSums, Rule, granularity_of
from epr_torch._backends.contract import Contingency, SoftSums
from epr_torch._backends.numba import contingency, counts, labels, pooled, soft
from epr_torch._backends.numba.components import component_sums
from epr_torch._backends.numba.memory import large_empty
from epr_torch._backends.numba.relabel import Relabelled, relabel_prediction, relabel_target
from epr_torch._backends.numba.runtime import Kernel
from epr_torch._backends.numba.threads import parts, run_both, run_images, threads_for
from epr_torch._backends.portable import PortableBackend
from epr_torch._inputs.labels import Images, as_signed

Arrays = np.ndarray | list[np.ndarray]
# Images are taken together up to this many pixels, since Python would cost more than a small one's kernels.
_GROUP = 1 << 15


class NumbaBackend(PortableBackend):
    """Takes each image from labels to sums on one thread. A small batch's images are shared out in parts."""

    def __init__(self, target: Images, ignore: tuple[int, ...]) -> None:
        super().__init__(target, ignore)
        self._annotations = _arrays(target, ignore)
        self._pixels = target.numel() if isinstance(target, Tensor) else sum(map(Tensor.numel, target))
        # Only the images in hand are kept, so that the next ones get memory that is already in the cache.
        self._relabelled = lru_cache(threads_for(self._pixels))(partial(_relabel, *self._annotations))
        self._components: dict[tuple[int, int], RegionSums] = {}

    @classmethod
    def check(cls, device: torch.device) -> None:
        if device.type != "cpu":
            raise RuntimeError("it takes CPU tensors only")
        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")

    @classmethod
    def labels(cls, preds: Tensor, threshold: float | None, find_nan: bool) -> tuple[Tensor, Tensor | None]:
        if preds.shape[1] <= labels.MAX_CLASSES:
            found, has_nan = labels.labels(preds, threshold)
            if find_nan or not has_nan:  # NaN that will not be refused is left to PyTorch's rules
                return found, torch.tensor(has_nan, device="cpu") if find_nan else None
        return super().labels(preds, threshold, find_nan)

    def region_sums(self, image: int, connected: bool) -> RegionSums:
        return self._region_sums(image, image + 1, connected)

    def _region_sums(self, start: int, stop: int, connected: bool) -> RegionSums:
        if connected and (start, stop) not in self._components:
            self._components[start, stop] = component_sums(self._relabelled(start, stop))
        return self._components[start, stop] if connected else self._relabelled(start, stop).sums

    def count_agreement(self, preds: Images, rule: Rule) -> Tensor:
        return self._run(counts.agreement, preds, rule)

    def count_table(self, preds: Images, rule: Rule) -> Tensor:
        return self._run(counts.table, preds, rule)

    def count_terms(self, preds: Images, rule: Rule) -> Tensor:
        return self._run(counts.terms, preds, rule)

    def _run(self, kernel: Kernel, preds: Images, rule: Rule) -> Tensor:
        maps, fixed = _arrays(preds, ())[0], rule.fixed()
        are_batches = isinstance(preds, Tensor) and isinstance(self.target, Tensor)
        size = max(1, _GROUP * len(maps) // self._pixels) if are_batches else 1

        def count(group: int, threads: int) -> np.ndarray:
            start, stop = group * size, min((group + 1) * size, len(maps))
            target, predicted = run_both(
                lambda: self._relabelled(start, stop),
                lambda: relabel_prediction(_some(maps, start, stop)),
                threads,
            )
            windows = (
                [fixed] * (stop - start)
                if fixed
                else _windows(self._region_sums(start, stop, rule.connected), stop - start, rule)
            )
            # Going by the option, and not by each image, takes one compiled kernel rather than two.
            return counts.count(kernel, predicted, target._replace(complete=not self.ignore), windows, threads)

        return torch.from_numpy(np.concatenate(run_images(count, math.ceil(len(maps) / size), self._pixels)))

    def contingency(self, preds: Images, ordered: bool) -> list[list[Contingency]]:
        maps, (annotations, ignored) = _arrays(preds, ())[0], self._annotations

        def tables(i: int, threads: int) -> list[Contingency]:
            return contingency.tables(maps[i], annotations[i], ignored[i], ordered, threads)

        return run_images(tables, len(maps), self._pixels)

    def soft_sums(
        self, preds: Tensor, rule: Rule, from_logits: bool, with_gradient: bool, balanced: bool
    ) -> SoftSums:
        wide = torch.promote_types(preds.dtype, torch.float32)
        gradient = large_empty(preds.shape, wide) if with_gradient else None

        def soften(i: int, threads: int) -> tuple[float, int, int]:
            out = None if gradient is None else gradient[i]
            return soft.image_sums(
                preds[i], from_logits, out, self._relabelled(i, i + 1), self.window(i, rule), balanced, threads
            )

        overlap, *counted = zip(*run_images(soften, len(preds), preds.numel()), strict=True)
        weight, votes = torch.from_numpy(np.array(counted, np.int64))
        return SoftSums(torch.from_numpy(np.array(overlap, np.float64)), weight, votes, gradient)

    def pooled_sums(self, preds: Tensor, from_logits: bool, with_gradient: bool, balanced: bool) -> SoftSums:
        return pooled.pooled_sums(preds, self.target, self.ignore, from_logits, with_gradient, balanced)

    @classmethod
    def scale(cls, gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Tensor:
        return soft.scale(gradient, slope, upstream, dtype)


def _arrays(images: Images, ignore: tuple[int, ...]) -> tuple[Arrays, list[np.ndarray]]:
    """The signed labels, and for each image those among them that are ignored."""
    if isinstance(images, list):
        signed = [as_signed(image, ignore) for image in images]
        return [image.numpy() for image, _ in signed], [np.array(held, np.int64) for _, held in signed]
    batch, held = as_signed(images, ignore)
    return batch.numpy(), [np.array(held, np.int64)] * len(batch)


def _some(images: Arrays, start: int, stop: int) -> np.ndarray:
    """Images of a batch, or one of a list, along a first axis."""
    return images[start][None] if isinstance(images, list) else images[start:stop]


def _relabel(annotations: Arrays, ignored: list[np.ndarray], start: int, stop: int) -> Relabelled:
    return relabel_target(_some(annotations, start, stop), ignored[start])


def _windows(sums: RegionSums, images: int, rule: Rule) -> list[Window]:
    """Each image's window, from the region sums of all their annotators."""
    return [rule.window(granularity_of(sums[start:stop])) for start, stop in parts(len(sums), images)]
