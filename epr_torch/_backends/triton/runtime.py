"""How the kernels are built, sized and launched.

A launch takes all that is not a tensor of this call as a number or a constant. So nothing is uploaded, and no
tensor is cached that a CUDA graph could outlive.
"""

import inspect
import struct
import textwrap
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import torch
import triton
import triton.language as tl

from epr_torch._backends.contract import BuildError

# Triton settles this when it is imported, from TRITON_INTERPRET.
INTERPRETED = not isinstance(tl.sum, triton.JITFunction)
THREADS = 128
# Triton 3.1 compiles a load in the loss's kernel to wrong addresses.
_OLDEST_TRITON = (3, 2)
# Triton lists 8.0 from its 3.3 on, when it gave up older tensor cores. These kernels use none, and PyTorch's own
# compiler still gives it GPUs from 7.0 on.
_OLDEST_GPU = (7, 0)
_binaries: ContextVar[set[Any] | None] = ContextVar("binaries", default=None)


def version() -> tuple[int, ...]:
    """Triton's major and minor version."""
    return tuple(map(int, triton.__version__.split(".")[:2]))


def check(device: torch.device) -> None:
    """Raise RuntimeError if the kernels cannot be built for `device`. Nothing is compiled to find that out."""
    if device.type != "cuda" and not (device.type == "cpu" and INTERPRETED):
        raise RuntimeError(
            "it takes CUDA tensors (or CPU tensors, for debugging, if TRITON_INTERPRET=1 is set before "
            "Triton is imported)"
        )
    if version() < _OLDEST_TRITON:
        raise RuntimeError(
            f"it needs Triton 3.2 or later, as PyTorch 2.6 and later install, but this is {triton.__version__}"
        )
    if device.type == "cuda" and (found := torch.cuda.get_device_capability(device)) < _OLDEST_GPU:
        raise RuntimeError(f"it needs a GPU of compute capability 7.0 or more, but this has {found[0]}.{found[1]}")


def kernel(*aligned: str) -> Callable[[Callable[..., None]], Any]:
    """`triton.jit`, but never compiled again for a size that is 1 or a multiple of 16, or for an alignment.

    The `aligned` tensors are our own, so they always are, and the compiler may know it.
    """

    def build(function: Callable[..., None]) -> Any:
        parameters = inspect.signature(function).parameters.values()
        varying = [p.name for p in parameters if p.annotation is not tl.constexpr and p.name not in aligned]
        return triton.jit(function, do_not_specialize=varying)

    return build


def cdiv(size: int, block: int) -> int:
    """The number of blocks. Triton's own helpers take microseconds on the host."""
    return -(-size // block)


def power_of_2(size: int) -> int:
    """The least one that holds `size`."""
    return 1 << max(size - 1, 0).bit_length()


def block(size: int, needed: int, most: int) -> int:
    """A block's `size`. The interpreter pays for each operation, so it takes what is `needed`, up to `most`."""
    return min(power_of_2(needed), most) if INTERPRETED else size


def bits(value: float) -> int:
    """A float64 as the int64 that a kernel can take: Triton would round the float itself to 32 bits."""
    return struct.unpack("q", struct.pack("d", value))[0]


def launch(kernel: Any, programs: int, *arguments: Any, registers: int | None = 128, **constants: Any) -> None:
    """Run on the device of the first argument, which need not be the current one.

    The grid has one axis because CUDA limits the others to 65,535. Without a limit on a thread's `registers`,
    NVIDIA's assembler takes fewer, so that more threads run at once, but it may spill some to get there.
    """
    # Threads beyond a block's size would repeat its atomics, and an AMD warp has up to 64.
    options: dict[str, Any] = {"num_warps": THREADS // (64 if torch.version.hip else 32), "enable_fp_fusion": True}
    if not torch.version.hip:
        options["maxnreg"] = registers
    try:
        with torch.cuda.device_of(arguments[0]):
            binary = kernel[(programs,)](*arguments, **options | constants)
    except Exception as error:
        # A compiler's message can be pages long. It stays whole in the cause.
        reason = textwrap.shorten(str(error), 200, placeholder=" ...")
        raise BuildError(f"{kernel.fn.__name__} failed: {reason}") from error
    if binary is not None and (binaries := _binaries.get()) is not None:
        binaries.add(binary)


def recorded(job: Callable[[Any], Any], request: Any) -> tuple[Any, set[Any]]:
    """The result of a call, and the compiled kernels that it launched."""
    binaries: set[Any] = set()
    token = _binaries.set(binaries)
    try:
        return job(request), binaries
    finally:
        _binaries.reset(token)
