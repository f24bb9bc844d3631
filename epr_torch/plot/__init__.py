"""A picture of where one image's score was lost. Needs matplotlib."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from epr_torch._awps.pairs import Grid
from epr_torch._awps.rule import Rule, granularity_of
from epr_torch._inputs.batch import read_batch
from epr_torch._inputs.labels import is_kept
from epr_torch._inputs.tensors import Maps
from epr_torch._measures.counting import region_sums, request_for
from epr_torch._measures.rand import to_pr
from epr_torch._options import parse_options
from epr_torch.functional import disagreement_map, epr_terms
from epr_torch.functional._epr import EPRTerms
from epr_torch.plot import _pictures

try:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch, Rectangle
except ImportError as error:
    raise ImportError(
        'Pictures need matplotlib. Run `pip install matplotlib`, or `pip install ".[plot]"` in a clone of '
        "epr_torch.",
        name=error.name,
    ) from error

__all__ = ["explain"]

_OPTIONS = set(inspect.signature(epr_terms).parameters) - {"preds", "target"}
_MOST_ANNOTATIONS = 12
_INK = "0.1"
# The layout, in inches.
_WIDTH, _TALLEST_PANEL, _GAP, _HEADER, _TITLE, _LEGEND = 11.0, 3.8, 0.2, 0.95, 0.38, 0.85


def explain(preds: Maps, target: Maps, **options: Any) -> Figure:
    """Draw one image's prediction, its annotations, where its EPR was lost, and the pairs that were sampled.

    Args:
        preds: One image, as (H, W) labels or as any batch of one that the metric takes.
        target: Its annotations, such as (H, W), or (K, H, W) for K annotators. The first 12 are drawn.
        **options: Those of `functional.epr_terms`.

    Returns:
        A figure that pyplot does not know of, so it needs no closing. Save it with `savefig`.

    Example:
        >>> target = torch.tensor([[0, 0, 1, 1]] * 4)
        >>> explain(7 - target, target).get_suptitle()
        'EPR 1.000'
    """
    if options.pop("pairs", "awps") != "awps":
        raise ValueError("`explain` draws sampled pairs, and cannot draw all pairs. Leave `pairs` out.")
    if unknown := sorted(options.keys() - _OPTIONS):
        raise TypeError(
            f"`explain` takes the options of `epr_terms`, and not {', '.join(unknown)}. Leave that out."
        )
    parsed = parse_options(**options)
    if parsed.spatial_dims != 2:
        raise ValueError("`explain` draws a 2-D image. Pass one slice, and leave `spatial_dims` out.")
    batch = read_batch(preds, target, parsed)
    if len(batch.preds) != 1:
        raise ValueError(f"`explain` draws one image, got {len(batch.preds)}. Pass `preds[i]` and `target[i]`.")
    labels, maps = request_for(batch, parsed).preds[0][0], batch.target[0][:, 0]
    options = {name: getattr(parsed, name) for name in _OPTIONS} | {
        "input_format": "annotators",
        "threshold": None,
    }
    terms = epr_terms(labels, maps, **options)
    losses = disagreement_map(labels, maps, **options)[0].cpu().numpy()
    rule = Rule.of(parsed)
    box = None if parsed.window else rule.granularity or granularity_of(region_sums(batch.target, parsed)[0])
    grid = (rule.fixed() or rule.window(box or ())).grid(0)

    kept = is_kept(maps, parsed.ignore_index).cpu()
    ignored, unlabelled = (_pictures.resized(~mask.numpy()) for mask in (kept[:_MOST_ANNOTATIONS], kept.any(0)))
    predicted, annotated = (
        _pictures.resized(side.cpu().numpy()).astype(np.int64) for side in (labels, maps[:_MOST_ANNOTATIONS])
    )
    present = np.union1d(predicted, annotated)

    figure, (prediction, loss, sampling, *annotations) = _layout(labels.shape, len(annotated))
    _draw_score(figure, terms)
    _show(prediction, "Prediction", _pictures.outlined(_pictures.regions(predicted, present), predicted, 0.8))
    for k, (axes, one, mask) in enumerate(zip(annotations, annotated, ignored, strict=True)):
        picture = _pictures.outlined(_pictures.hatched(_pictures.regions(one, present), mask), one, 0.8)
        _show(axes, f"Annotation {k + 1} of {len(maps)}" if len(maps) > 1 else "Annotation", picture)
    heat = _pictures.heat(losses * int(kept.any(0).sum()), grid[:2], np.stack([predicted, *annotated]))
    _show(
        loss, "Where the score was lost", _pictures.outlined(_pictures.hatched(heat, unlabelled), predicted, 0.4)
    )
    _draw_loss_legend(loss, losses, bool(ignored.any()))
    _show(sampling, "Sampled pairs, to scale", _pictures.outlined(np.ones_like(heat), annotated[0], 0.25))
    if parsed.window:
        _draw_sampling(sampling, labels.shape, None, parsed.window, grid)
    elif box and not math.isnan(box[0]):
        _draw_sampling(sampling, labels.shape, box[1:], [parsed.alpha * side for side in box[1:]], grid)
    return figure


def _layout(shape: torch.Size, annotations: int) -> tuple[Figure, list[Axes]]:
    """Axes, in pixel coordinates, for the prediction, the loss, the sampling and then each annotation."""
    height, width = shape
    aspect = min(max(height / width, 0.1), 10)  # A sliver of an image is stretched until it can be seen.
    # Each row as its number of panels, its number of places, and the room under it.
    if annotations == 1:
        rows = [(2, 2, 0.0), (2, 2, _LEGEND)]
    else:
        per_row = math.ceil(annotations / math.ceil(annotations / 6))
        rows = [(3, 3, _LEGEND)]
        rows += [(min(per_row, left), max(3, per_row), 0.0) for left in range(annotations, 0, -per_row)]

    boxes, top = [], _HEADER
    for panels, places, below in rows:
        pitch = (_WIDTH - _GAP) / places
        tall = min((pitch - _GAP) * aspect, _TALLEST_PANEL)
        top += _TITLE + tall
        boxes += [
            ((_GAP - tall / aspect) / 2 + (i + 0.5) * pitch, top, tall / aspect, tall) for i in range(panels)
        ]
        top += below

    if annotations == 1:
        boxes.append(boxes.pop(1))  # The only annotation stands beside the prediction.
    total = top + _GAP
    figure = Figure(figsize=(_WIDTH, total), facecolor="white")
    figure.set_layout_engine("none")
    return figure, [
        figure.add_axes(
            (left / _WIDTH, 1 - bottom / total, wide / _WIDTH, tall / total),
            xlim=(-0.5, width - 0.5),
            ylim=(height - 0.5, -0.5),
            xticks=[],
            yticks=[],
        )
        for left, bottom, wide, tall in boxes
    ]


def _show(axes: Axes, title: str, picture: np.ndarray) -> None:
    extent = (*axes.get_xlim(), *axes.get_ylim())
    axes.imshow(picture, extent=extent, origin="upper", aspect="auto", interpolation="bilinear")
    axes.set_title(title, fontsize=12, color=_INK)
    axes.spines[:].set_color("0.5")


def _draw_score(figure: Figure, terms: EPRTerms) -> None:
    epr, rpp, rmm, rpm, pairs = (term.item() for term in terms)
    title, detail = "No score", "No sampled pair has a vote: too few pixels are labelled."
    if pairs:
        title = f"EPR {epr:.3f}"
        detail = (
            f"= {rpp:.3f} rightly together (RPP) + {rmm:.3f} rightly apart (RMM) \N{MINUS SIGN} "
            f"{abs(rpm):.3f} lost (RPM)      PR {to_pr(terms.epr).item():.3f}      {pairs:,} pairs"
        )
    inch = 1 / figure.get_figheight()
    figure.suptitle(title, y=1 - 0.15 * inch, fontsize=20, fontweight="bold", color=_INK)
    figure.text(0.5, 1 - 0.6 * inch, detail, ha="center", va="top", fontsize=12, color=_INK)


def _draw_loss_legend(axes: Axes, losses: np.ndarray, any_ignored: bool) -> None:
    merged, split = losses.sum((1, 2), dtype=np.float64)
    handles = [
        Patch(color=_pictures.MERGED, label=f"wrongly merged: {merged:.3f}"),
        Patch(color=_pictures.SPLIT, label=f"wrongly split: {split:.3f}"),
        Patch(color=_pictures.BOTH, label="both"),
    ]
    if any_ignored:
        handles.append(Patch(fc="white", ec="0.4", hatch="/////", label="ignored"))
    _legend(axes, handles)


def _draw_sampling(
    axes: Axes, shape: torch.Size, region: Sequence[float] | None, window: Sequence[float], grid: Grid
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
