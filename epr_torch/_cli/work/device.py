"""Get a device and its kernels ready."""

import re
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import count

import torch

from epr_torch._awps.rule import Rule
from epr_torch._backends.choice import resolve
from epr_torch._cli import console
from epr_torch._cli.errors import UsageError, describe
from epr_torch._options import Options


@contextmanager
def ready(name: str, options: Options) -> Iterator[torch.device]:
    """The device of that name, checked against the options."""
    try:
        torch.zeros(1, device=name).cpu()
    except Exception as error:  # PyTorch raises anything from AssertionError to ImportError.
        cause = re.split(r"\.\s|\n", str(error))[0]
        raise UsageError(f"--device: cannot use {name!r} ({cause}). Try --device cpu.") from None
    device = torch.device(name)
    with ExitStack() as stack:
        if sys.stderr.isatty() and device.type == "cpu" and options.backend in ("auto", "numba"):
            with suppress(Exception):  # If Numba is broken, choosing the back end says so.
                stack.enter_context(_announcing_compilation())
        try:
            Rule.of(options).prepare()
            resolve(options.backend, device)
        except ValueError as error:
            raise UsageError(describe(error)) from None
        except RuntimeError as error:
            cause = str(error.__cause__ or error).rstrip(".")
            raise UsageError(
                f"--backend {options.backend} cannot run on {device}: {cause}. Leave it out."
            ) from None
        yield device


def _announcing_compilation() -> AbstractContextManager[object]:
    """Explain the wait, once. Numba sends no event for a kernel that it finds in its cache."""
    from numba.core import event

    started = count()

    class Announcer(event.Listener):
        def on_start(self, _: object) -> None:
            if next(started) == 0:
                console.note("compiling kernels for this machine; later runs take them from a cache")

        def on_end(self, _: object) -> None:
            pass

    return event.install_listener("numba:compile", Announcer())
