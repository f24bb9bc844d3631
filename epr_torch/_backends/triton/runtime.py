"""How the kernels are built, sized and launched.

A launch takes all that is not a tensor of this call as a number or a constant. So nothing is uploaded, and no
tensor is cached that a CUDA graph could outlive.
"""

import inspect
import struct
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl

from epr_torch._backends.contract import KernelError

# Triton settles this when it is imported, from TRITON_INTERPRET.
INTERPRETED = not isinstance(tl.sum, triton.JITFunction)
THREADS = 128


def kernel(*aligned: str) -> Callable[[Callable[..., None]], Any]:
    """`triton.jit`, but never compiled again for a size that is 1 or a multiple of 16, or for an alignment.

    The `aligned` tensors are our own, so they always are, and the compiler may know it.
    """

    def build(function: Callable[..., None]) -> Any:
        parameters = inspect.signature(function).parameters.values()
        varying = [p.name for p in parameters if p.annotation is not tl.constexpr and p.name not in aligned]
        return triton.jit(function, do_not_specialize=varying)

    return build


def block(size: int, needed: int, most: int) -> int:
    """A block's `size`. The interpreter pays for each operation, so it takes what is `needed`, up to `most`."""
    return min(triton.next_power_of_2(max(needed, 1)), most) if INTERPRETED else size


def bits(value: float) -> int:
    """A float64 as the int64 that a kernel can take: Triton would round the float itself to 32 bits."""
    return struct.unpack("q", struct.pack("d", value))[0]


def launch(kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
    """Run on the device of the first argument, which need not be the current one.

    The grid has one axis because CUDA limits the others to 65,535.
    """
    # Threads beyond a block's size would repeat its atomics, and an AMD warp has up to 64.
    options = {"num_warps": THREADS // (64 if torch.version.hip else 32), "enable_fp_fusion": True}
    try:
        with torch.cuda.device_of(arguments[0]):
            kernel[(programs,)](*arguments, **options | constants)
    except Exception as error:
        raise KernelError(f"{kernel.fn.__name__} failed: {error}") from error
