"""The loss over the sampled pairs: a volume's sums from its stacks of slices, and the backward pass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from epr_torch._awps.pairs import families
from epr_torch._awps.rule import Rule
from epr_torch._backends.contract import Request
from epr_torch._backends.numba import counts, groups
from epr_torch._backends.numba.floats import narrow
from epr_torch._backends.numba.memory import large_empty
from epr_torch._backends.numba.overlap import LossInput, band_overlaps, bands
from epr_torch._backends.numba.runtime import kernel
from epr_torch._backends.numba.simd import lanes_of, load_part, splat, store_part
from epr_torch._backends.numba.slices import Stack, lay_out, stacks
from epr_torch._backends.numba.strides import contiguous, copy
from epr_torch._backends.numba.threads import parts, run, run_images, threads_for
from epr_torch._backends.portable.loss import SoftSums, apart_total
from epr_torch._options import Options


def soft_sums(request: Request) -> SoftSums:
    """The sums for two or more classes."""
    preds = request.class_scores
    gradient = large_empty(preds.shape, request.wide) if request.with_gradient else None
    tasks = [
        (preds[i], None if gradient is None else gradient[i], group, request.options)
        for i, group in enumerate(groups.split(request))
    ]
    overlap, *counted = zip(*run_images(_image_sums, tasks, preds.numel()), strict=True)
    weight, votes = torch.from_numpy(np.array(counted, np.int64))
    return SoftSums(torch.from_numpy(np.array(overlap, np.float64)), weight, votes, gradient)


def _image_sums(
    preds: Tensor, gradient: Tensor | None, group: groups.Group, options: Options, threads: int
) -> tuple[float, int, int]:
    """The overlap, the sum of w and the votes of (C, D, H, W) scores. Fills `gradient`."""
    values = (preds.view(torch.int16) if preds.element_size() == 2 else preds).numpy()
    wide = np.dtype(np.float64 if preds.dtype == torch.float64 else np.float32)
    axes = families(preds.shape)
    target = group.annotations()
    [window] = group.windows(target, Rule.of(options))
    together, apart = counts.count(counts.votes, None, target, True, [window], threads)[0].tolist()
    weighed = apart_total(together, apart, options.balanced)
    ratio = weighed / apart if apart else 1.0

    def stack_sums(stack: Stack, threads: int) -> list[float]:
        source = stack.of(values)
        own = np.empty(0, wide) if gradient is None else stack.of(gradient.numpy())
        # The first family writes the gradient, and the others add to it. Rows with gaps go through copies.
        add, is_copy = stack.axis != axes[0], own.size and own.strides[-1] != own.itemsize
        out = (contiguous(own) if add else np.empty(own.shape, wide)) if is_copy else own
        source = source if source.strides[-1] == source.itemsize else contiguous(source)
        given = LossInput(source, preds.dtype == torch.float16, options.from_logits, out, add)
        indices, grid = lay_out(target, stack, target.flat.dtype), window.grid(stack.axis)
        every = bands(len(preds), stack, grid)
        tasks = [(given, indices, ratio, stack, grid, every[i::threads]) for i in range(min(threads, len(every)))]
        overlaps = run(band_overlaps, tasks, threads)
        if is_copy:
            copy(out, own)
        return [overlap for part in overlaps for overlap in part]

    found = []
    for axis in axes:  # one after the other, since they add to the same pixels
        family = stacks(preds.shape, axis)
        found += run(stack_sums, [(stack, threads if len(family) == 1 else 1) for stack in family], threads)
    # Sorted, the sum is the same however the threads shared the rows.
    overlap = float(np.sort(np.concatenate(found, dtype=np.float64)).sum())
    return overlap, together - weighed, together + weighed


def scale(gradient: Tensor, slope: Tensor, upstream: Tensor, dtype: torch.dtype) -> Tensor:
    """`portable.scale`. For 16-bit floats, PyTorch would hold all products in float32 before it rounded them."""
    scaled, factors = large_empty(gradient.shape, dtype), slope * upstream
    rows, out = gradient.flatten(1), scaled.flatten(1)
    if dtype == gradient.dtype:
        torch.mul(rows, factors[:, None], out=out)
    else:
        threads = threads_for(gradient.numel())
        tasks = [
            (row[start:stop], factor, bits[start:stop], dtype == torch.float16)
            for row, factor, bits in zip(rows.numpy(), factors.numpy(), out.view(torch.int16).numpy(), strict=True)
            for start, stop in parts(len(row), threads)
        ]
        run(_scale, tasks, threads)
    for image in np.flatnonzero(slope.numpy() == 0):
        out[image] = 0
    return scaled


@kernel
def _scale(gradient: Any, factor: float, out: Any, is_half: bool) -> None:
    lanes = lanes_of(out)
    for i in range(0, len(out), lanes):
        products = load_part(gradient, i, len(out) - i, lanes) * splat(gradient, factor, lanes)
        store_part(out, i, len(out) - i, narrow(products, is_half))
