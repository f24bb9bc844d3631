"""The CPU back end: vectorised Numba kernels, run on PyTorch's number of threads."""

from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.pairs import families
from epr_torch._awps.rule import RegionSums, Rule
from epr_torch._backends.contract import SoftSums
from epr_torch._backends.numba import counts, pooled
from epr_torch._backends.numba.codes import Layout, encode, encode_bytes
from epr_torch._backends.numba.runtime import run, run_images
from epr_torch._backends.numba.soft import soft_rows
from epr_torch._backends.portable import PortableBackend
from epr_torch._inputs.labels import Images, as_signed


class _Encoded(NamedTuple):
    """One image's K maps as flat codes, and each map's region sums."""

    codes: np.ndarray
    layout: Layout
    sums: list[tuple[int, int, int]]


class NumbaBackend(PortableBackend):
    """Takes each image from labels to sums on one thread. A small batch's images are shared out in parts."""

    def __init__(self, target: Images, ignore: tuple[int, ...]) -> None:
        super().__init__(target, ignore)
        self._flat = all(families(planes.shape) == (0,) for planes in target)
        self._planes = _arrays(target, ignore)
        self._pixels = sum(planes.size for planes, _ in self._planes)
        self._images: dict[int, _Encoded] = {}

    @classmethod
    def check(cls, device: torch.device) -> None:
        if device.type != "cpu":
            raise RuntimeError("it takes CPU tensors only")
        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")

    def _encoded(self, image: int, threads: int = 1) -> _Encoded:
        if image not in self._images:
            self._images[image] = _encode(*self._planes[image], threads)
        return self._images[image]

    def region_sums(self, image: int, connected: bool) -> RegionSums:
        if connected or not self._flat:
            return super().region_sums(image, connected)
        return [(count, count, heights, widths) for count, heights, widths in self._encoded(image).sums]

    def count_table(self, preds: Images, rule: Rule) -> Tensor:
        return self._run(counts.table, preds, rule) if self._flat else super().count_table(preds, rule)

    def count_terms(self, preds: Images, rule: Rule) -> Tensor:
        return self._run(counts.terms, preds, rule) if self._flat else super().count_terms(preds, rule)

    def _run(self, kernel: Any, preds: Images, rule: Rule) -> Tensor:
        maps = _arrays(preds, ())

        def count(i: int, threads: int) -> list[Any]:
            image = self._encoded(i, threads)
            predicted = _encode_prediction(*maps[i], image.layout)
            dtype = np.promote_types(predicted.dtype, image.codes.dtype)
            codes = [side.astype(dtype, copy=False) for side in (predicted, image.codes)]
            # More bands than threads: the lower ones have fewer pairs.
            bands = 2 * threads - 1
            edges = [image.layout.height * band // bands for band in range(bands + 1)]
            grid = self.lattice(i, rule).grid(0)
            tasks = [(kernel, *codes, not self.ignore, image.layout, grid, band) for band in pairwise(edges)]
            return _summed(run(counts.count, tasks, threads))

        return _tensor(run_images(count, len(maps), self._pixels))

    def soft_sums(self, preds: Tensor, rule: Rule, from_logits: bool, with_gradient: bool) -> SoftSums:
        if not self._flat:
            return super().soft_sums(preds, rule, from_logits, with_gradient)
        dtype = torch.promote_types(preds.dtype, torch.float32)
        values = preds.to(dtype, memory_format=torch.contiguous_format).contiguous().flatten(1).numpy()
        gradient = preds.new_empty(preds.shape if with_gradient else (len(preds), 0), dtype=dtype)
        out = gradient.flatten(1).numpy()

        def soften(i: int, threads: int) -> list[Any]:
            image, grid = self._encoded(i, threads), self.lattice(i, rule).grid(0)
            firsts = range(min(grid.step_y, image.layout.height))
            tasks = [(values[i], out[i], image.codes, image.layout, grid, first, from_logits) for first in firsts]
            return _summed(run(soft_rows, tasks, threads))

        overlap, weight, votes = map(_tensor, zip(*run_images(soften, len(preds), preds.numel()), strict=True))
        return SoftSums(overlap, weight, votes, gradient if with_gradient else None)

    def pooled_sums(self, preds: Tensor, from_logits: bool, with_gradient: bool) -> SoftSums:
        return pooled.pooled_sums(preds, self.target, self.ignore, from_logits, with_gradient)


def _arrays(images: Images, ignore: tuple[int, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each image's signed labels, and those among them that are ignored."""
    if isinstance(images, list):
        return [_arrays(image[None], ignore)[0] for image in images]
    labels, held = as_signed(images, ignore)
    ignored = np.array(held, np.int64)
    return [(image, ignored) for image in labels.select(-3, 0).numpy()]


def _encode(planes: np.ndarray, ignored: np.ndarray, threads: int) -> _Encoded:
    """Encode (K, H, W) labels in the narrowest dtype that numbers them, and holds K with a sign."""
    layout = Layout.of(*planes.shape[1:])
    for size in (1, 2, 4):
        if 2 * len(planes) < 256**size:
            codes = np.empty((len(planes), layout.length), f"u{size}")
            sums = run(encode, [(planes[k], ignored, codes[k], layout) for k in range(len(planes))], threads)
            if all(count >= 0 for count, _, _ in sums):
                return _Encoded(codes.ravel(), layout, sums)
    raise ValueError('A map has more than 2**32 labels. Pass backend="torch".')


def _encode_prediction(labels: np.ndarray, ignored: np.ndarray, layout: Layout) -> np.ndarray:
    codes = np.empty(layout.length, np.uint8)
    if encode_bytes(labels.ravel(), codes, layout.width, layout.pitch):
        return codes
    del codes  # so that large ids need no more memory than small ones
    return _encode(labels[None], ignored, 1).codes


def _summed(parts: list[tuple[Any, ...]]) -> list[Any]:
    return [sum(column) for column in zip(*parts, strict=True)]


def _tensor(values: Any) -> Tensor:
    """On the CPU whatever the default device is: int64 from integers, float64 from floats."""
    return torch.from_numpy(np.array(values))
