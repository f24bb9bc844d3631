"""The CPU back end: vectorised Numba kernels, run on PyTorch's number of threads."""

from functools import lru_cache

import numba
import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.rule import RegionSums, Rule
from epr_torch._backends.contract import Contingency, SoftSums
from epr_torch._backends.numba import contingency, counts, labels, pooled, soft
from epr_torch._backends.numba.components import component_sums
from epr_torch._backends.numba.memory import large_empty
from epr_torch._backends.numba.relabel import relabel_prediction, relabel_target
from epr_torch._backends.numba.runtime import Kernel, run_both, run_images, threads_for
from epr_torch._backends.portable import PortableBackend
from epr_torch._inputs.labels import Images, as_signed


class NumbaBackend(PortableBackend):
    """Takes each image from labels to sums on one thread. A small batch's images are shared out in parts."""

    def __init__(self, target: Images, ignore: tuple[int, ...]) -> None:
        super().__init__(target, ignore)
        self._annotations = images = _arrays(target, ignore)
        self._pixels = sum(annotations.size for annotations, _ in images)
        # Only the images in hand are kept, so that the next ones get memory that is already in the cache.
        self._relabelled = lru_cache(threads_for(self._pixels))(lambda image: relabel_target(*images[image]))
        self._components: dict[int, RegionSums] = {}

    @classmethod
    def check(cls, device: torch.device) -> None:
        if device.type != "cpu":
            raise RuntimeError("it takes CPU tensors only")
        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")

    @classmethod
    def labels(cls, scores: Tensor, threshold: float | None, find_nan: bool) -> tuple[Tensor, Tensor | None]:
        if scores.shape[1] <= labels.MAX_CLASSES:
            found, has_nan = labels.labels(scores, threshold)
            if find_nan or not has_nan:  # NaN that will not be refused is left to PyTorch's rules
                return found, torch.tensor(has_nan, device="cpu") if find_nan else None
        return super().labels(scores, threshold, find_nan)

    def region_sums(self, image: int, connected: bool) -> RegionSums:
        if connected and image not in self._components:
            self._components[image] = component_sums(self._relabelled(image))
        return self._components[image] if connected else self._relabelled(image).sums

    def count_table(self, preds: Images, rule: Rule) -> Tensor:
        return self._run(counts.table, preds, rule)

    def count_terms(self, preds: Images, rule: Rule) -> Tensor:
        return self._run(counts.terms, preds, rule)

    def _run(self, kernel: Kernel, preds: Images, rule: Rule) -> Tensor:
        maps = _arrays(preds, ())

        def count(i: int, threads: int) -> list[int]:
            target, predicted = run_both(
                lambda: self._relabelled(i), lambda: relabel_prediction(maps[i][0]), threads
            )
            return counts.count(kernel, predicted, target, self.window(i, rule), threads)

        return torch.from_numpy(np.array(run_images(count, len(maps), self._pixels), np.int64))

    def contingency(self, preds: Images, ordered: bool) -> list[list[Contingency]]:
        maps = _arrays(preds, ())

        def tables(i: int, threads: int) -> list[Contingency]:
            return contingency.tables(maps[i][0], *self._annotations[i], ordered, threads)

        return run_images(tables, len(maps), self._pixels)

    def soft_sums(
        self, preds: Tensor, rule: Rule, from_logits: bool, with_gradient: bool, balanced: bool
    ) -> SoftSums:
        wide = torch.promote_types(preds.dtype, torch.float32)
        gradient = large_empty(preds.shape, wide) if with_gradient else None

        def soften(i: int, threads: int) -> tuple[float, int, int]:
            out = None if gradient is None else gradient[i]
            return soft.image_sums(
                preds[i], from_logits, out, self._relabelled(i), self.window(i, rule), balanced, threads
            )

        overlap, *counted = zip(*run_images(soften, len(preds), preds.numel()), strict=True)
        weight, votes = torch.from_numpy(np.array(counted, np.int64))
        return SoftSums(torch.from_numpy(np.array(overlap, np.float64)), weight, votes, gradient)

    def pooled_sums(self, preds: Tensor, from_logits: bool, with_gradient: bool, balanced: bool) -> SoftSums:
        return pooled.pooled_sums(preds, self.target, self.ignore, from_logits, with_gradient, balanced)

    @classmethod
    def scale(cls, gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Tensor:
        return soft.scale(gradient, slope, upstream, dtype)


def _arrays(images: Images, ignore: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each image's signed labels, and those among them that are ignored."""
    if isinstance(images, list):
        signed = [as_signed(image, ignore) for image in images]
        return [(image.numpy(), np.array(held, np.int64)) for image, held in signed]
    batch, held = as_signed(images, ignore)
    ignored = np.array(held, np.int64)
    return [(image, ignored) for image in batch.numpy()]
