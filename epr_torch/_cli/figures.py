"""Check and save the commands' figures."""

import io
from collections.abc import Iterable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from epr_torch._cli.errors import UsageError
from epr_torch._cli.writing import check_output, write_file

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.figure import Figure

    from epr_torch._cli.work import Image

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".webp")
_DPI = 110


def check_figure(path: Path, inputs: Iterable[str] = ()) -> None:
    """Refuse, before the work, a figure that could not be saved or drawn."""
    if path.suffix.lower() not in _FORMATS:
        raise UsageError(f"Cannot tell a picture format from {path}. End it in one of {', '.join(_FORMATS)}.")
    _check_drawing(path, inputs)


def check_page(path: Path, inputs: Iterable[str] = ()) -> None:
    """The same for the page of a comparison."""
    if not is_page(path):
        raise UsageError(f"-o writes a web page, so end {path} in .html. For the figures, use --csv or --json.")
    _check_drawing(path, inputs)


def is_page(path: Path) -> bool:
    return path.suffix.lower() in (".html", ".htm")


def _check_drawing(path: Path, inputs: Iterable[str]) -> None:
    check_output(path, inputs)
    try:
        import_module("epr_torch.plot")
    except ImportError as error:
        raise UsageError(str(error)) from None


def save_figure(path: Path, figure: "Figure") -> None:
    """Write a figure in the format that its path names."""
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=_DPI)
    write_file(path, content.getvalue())


def save_explanation(path: Path, image: "Image", photograph: "np.ndarray | None" = None) -> None:
    """Draw where an image lost its score."""
    import torch

    from epr_torch.plot._drawing import draw

    pixels = None if photograph is None else torch.from_numpy(photograph)
    save_figure(path, draw(image.pred, image.target, pixels, image.options))
