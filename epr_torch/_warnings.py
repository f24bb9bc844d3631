"""Warnings about input, and messages that name options. The command line imports this before PyTorch."""

import inspect
import sys
import warnings
from typing import Any

# Libraries whose frames stand between a user's line and ours.
_CALLERS = {"epr_torch", "torch", "torchmetrics", "lightning", "pytorch_lightning", "contextlib"}


class InputWarning(UserWarning):
    """The input was accepted, but it may not be read as it was meant. The message names the way out."""


class LossyFileWarning(InputWarning):
    """A label map was stored with lossy compression."""


class Message(str):
    """Text that names options as Python does. The command line shows `with_flags` in its place."""

    with_flags: str


def format_message(template: str, flags: str | None = None, /, **values: Any) -> Message:
    """Fill in a template, and again for the command line, which may have its own. A value may be a `Message`."""
    message = Message(template.format(**values))
    message.with_flags = (flags or template).format(**{k: getattr(v, "with_flags", v) for k, v in values.items()})
    return message


def named(option: str, value: object = None) -> Message:
    """An option as a message names it: `pairs` and --pairs, or with a value pairs="all" and --pairs all."""
    shown = f'"{value}"' if isinstance(value, str) else value
    message = Message(f"`{option}`" if value is None else f"{option}={shown}")
    message.with_flags = f"--{option.replace('_', '-')}{'' if value is None else f' {value}'}"
    return message


def or_volume(problem: str, spatial_dims: int = 2) -> str:
    """A problem, and how to read the file as a volume unless it already is."""
    flags = "{problem} To read a volume, pass --spatial-dims 3."
    python = "{problem} To read a volume, pass spatial_dims=3."
    return format_message(python, flags, problem=problem) if spatial_dims == 2 else problem


def is_compiling() -> bool:
    """Whether `torch.compile` is tracing, when a warning would break its graph."""
    return "torch" in sys.modules and sys.modules["torch"].compiler.is_compiling()


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the user's line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
