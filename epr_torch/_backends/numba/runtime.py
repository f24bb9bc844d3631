"""How kernels are compiled and cached."""

import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import register_jitable

from epr_torch._backends.contract import KernelError

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

# LLVM inlines these. That compiles faster than when Numba does, and each is typed once for all kernels.
helper = register_jitable(forceinline=True, **_OPTIONS)


class Kernel:
    """A function that is compiled on first use, runs without the GIL, and is cached on disk where possible.

    It cannot allocate: reference counting is off, since that would put atomics in the inner loops. Nor does it
    raise, so an error comes from building it, or else from outside.
    """

    def __init__(self, function: Callable[..., Any], nogil: bool = True) -> None:
        # Numba's cache notices a change to the kernel's own file only, not to the helpers that it inlines.
        function.__qualname__ += f"_{_sources_checksum():08x}"
        self._compiler = partial(numba.njit, function, nogil=nogil, **_OPTIONS)
        try:
            self.compiled = self._compiler(cache=True)
        except RuntimeError:  # no folder is writable
            self.compiled = self._compiler()

    def __call__(self, *args: Any) -> Any:
        try:
            return self.compiled(*args)
        except Exception:
            if tuple(map(numba.typeof, args)) in self.compiled.signatures:  # as from a signal's handler
                raise
            return self._rebuild(*args)

    def _rebuild(self, *args: Any) -> Any:
        with suppress(Exception):  # a file in the cache may be damaged
            self._compiler(cache=True).recompile()  # having compiled nothing, this only empties the cache
            return self.compiled(*args)
        try:  # the cache may be beyond repair
            self.compiled = self._compiler()
            return self.compiled(*args)
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
            raise KernelError(f"a kernel failed to build ({type(error).__name__}: {reason})") from error


kernel = Kernel  # as a decorator
# For a kernel that takes less time than getting the GIL back from another thread would.
brief_kernel = partial(Kernel, nogil=False)


@cache
def _sources_checksum() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))))


# A fork waits for a kernel that another thread is building. The child could never take that thread's lock.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )
