"""The parts of `explain`'s figure: where its panels lie, its heading and its legends."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.transforms import Bbox

from epr_torch._awps.pairs import Grid
from epr_torch.plot import _pictures

PHOTOGRAPH, PREDICTION = "Image", "Prediction"
LOSS, SAMPLING = "Where the score was lost", "Sampled pairs, to scale"

_INK = "0.1"
_LONGEST_ROW = 6
# The layout, in inches.
_WIDTH, _TALLEST_PANEL, _GAP, _HEADER, _TITLE, _LEGEND, _CAPTION = 11.0, 3.8, 0.2, 0.95, 0.38, 0.85, 0.45


def with_panels(size: Sequence[int], pictures: dict[str, np.ndarray]) -> tuple[Figure, dict[str, Axes]]:
    """A figure with a panel for each picture, by its title, in the coordinates of an image of this size."""
    height, width = size
    aspect = min(max(height / width, 0.1), 10)  # A sliver of an image is stretched until it can be seen.
    boxes, top = {}, _HEADER
    for titles, places in _rows(list(pictures)):
        pitch = (_WIDTH - _GAP) / places
        tall = min((pitch - _GAP) * aspect, _TALLEST_PANEL)
        top += _TITLE + tall
        for i, title in enumerate(titles):
            boxes[title] = (_GAP - tall / aspect) / 2 + (i + 0.5) * pitch, top, tall / aspect, tall
        top += _LEGEND if LOSS in titles else 0

    total = top + _GAP
    figure = Figure(figsize=(_WIDTH, total), facecolor="white")
    figure.set_layout_engine("none")
    extent = (-0.5, width - 0.5, height - 0.5, -0.5)
    panels = {}
    for title, picture in pictures.items():
        left, bottom, wide, tall = boxes[title]
        panels[title] = axes = figure.add_axes((left / _WIDTH, 1 - bottom / total, wide / _WIDTH, tall / total))
        axes.imshow(picture, extent=extent, origin="upper", aspect="auto", interpolation="bilinear")
        axes.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])
        axes.set_title(title, fontsize=12, color=_INK)
        axes.spines[:].set_color("0.5")
    return figure, panels


def _rows(titles: list[str]) -> list[tuple[list[str], int]]:
    """Each row's panels and its number of places. Any title that is not named above is an annotation's."""
    photograph = [PHOTOGRAPH] if PHOTOGRAPH in titles else []
    annotations = [title for title in titles if title not in (PHOTOGRAPH, PREDICTION, LOSS, SAMPLING)]
    if len(annotations) == 1:
        return [([*photograph, PREDICTION, *annotations], 2 + len(photograph)), ([LOSS, SAMPLING], 2)]
    below = photograph + annotations
    length = math.ceil(len(below) / math.ceil(len(below) / _LONGEST_ROW))
    rows = [(below[start : start + length], max(3, length)) for start in range(0, len(below), length)]
    return [([PREDICTION, LOSS, SAMPLING], 3), *rows]


def draw_heading(figure: Figure, title: str, detail: str) -> None:
    inch = 1 / figure.get_figheight()
    figure.suptitle(title, y=1 - 0.15 * inch, fontsize=20, fontweight="bold", color=_INK)
    figure.text(0.5, 1 - 0.6 * inch, detail, ha="center", va="top", fontsize=12, color=_INK)


def png_with_caption(figure: Figure, caption: str) -> bytes:
    """The figure as a PNG, with one more line above its heading."""
    size = min(20, 115 * _WIDTH / len(caption))  # A long one must still fit.
    figure.text(0.5, 1, caption, ha="center", va="bottom", size=size, weight="bold", color=_INK, parse_math=False)
    content, whole = io.BytesIO(), Bbox.from_bounds(0, 0, _WIDTH, figure.get_figheight() + _CAPTION)
    figure.savefig(content, format="png", dpi=100, bbox_inches=whole)
    return content.getvalue()


def draw_costs(axes: Axes, merged: float, split: float, *, of_volume: bool, any_ignored: bool) -> None:
    """The legend of the loss: how much of the score each kind of fault takes."""
    verb = "costs the volume" if of_volume else "costs"
    handles = [
        Patch(color=_pictures.MERGED, label=f"wrongly merged: {verb} {merged:.3f}"),
        Patch(color=_pictures.SPLIT, label=f"wrongly split: {verb} {split:.3f}"),
        Patch(color=_pictures.BOTH, label="both"),
    ]
    if any_ignored:
        handles.append(Patch(fc="white", ec="0.4", hatch="/////", label="ignored"))
    _legend(axes, handles)


def draw_sampling(
    axes: Axes, shape: Sequence[int], region: Sequence[float], window: Sequence[float], grid: Grid
) -> None:
    """The mean region, if the window follows from one, and the even sweep's window, in the middle of the image."""
    top, left = (max(0, int(whole - part) // 4 * 2) for whole, part in zip(shape, region or window, strict=True))

    def box(name: str, size: Sequence[float], **style: Any) -> Patch:
        height, width = size
        label = f"{name}: {height:.0f} high, {width:.0f} wide"
        return axes.add_patch(Rectangle((left - 0.5, top - 0.5), width, height, ec=_INK, label=label, **style))

    boxes = [box("mean region", region, fill=False, ls="--")] if region else []
    boxes.append(box("window", window, fc="#7fae9b55"))

    dy, dx = np.indices((grid.count_y, grid.count_x)).reshape(2, -1)[:, 1:]
    points_per_pixel = 72 * axes.get_position().width * _WIDTH / shape[1]
    (partners,) = axes.plot(
        left + dx * grid.step_x,
        top + dy * grid.step_y,
        "o",
        color=_INK,
        markersize=min(max(0.55 * min(grid.step_y, grid.step_x) * points_per_pixel, 0.8), 3),
        markeredgewidth=0,
        label=f"partners of \N{BLACK STAR}: steps of {grid.step_y} and {grid.step_x}",
    )
    star = min(max(min(window) * points_per_pixel, 5), 11)  # It must not hide a small window.
    axes.plot(
        left, top, "*", color=_INK, markersize=star, markeredgecolor="white", markeredgewidth=0.6, clip_on=False
    )
    _legend(axes, [*boxes, partners], markerscale=3 / partners.get_markersize())


def _legend(axes: Axes, handles: list[Any], **style: Any) -> None:
    axes.legend(
        handles=handles,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=0.1,
        labelspacing=0.3,
        frameon=False,
        fontsize=11,
        labelcolor=_INK,
        **style,
    )
