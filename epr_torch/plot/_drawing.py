"""From an image's label maps to what its figure shows."""

import inspect
import math
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from epr_torch._awps.pairs import families
from epr_torch._awps.rule import Rule, granularity_of
from epr_torch._inputs.labels import is_kept
from epr_torch._measures.counting import region_sums
from epr_torch._measures.rand import to_pr
from epr_torch._options import Options
from epr_torch.functional import disagreement_map, epr_terms, extended_probabilistic_rand
from epr_torch.plot import _figure, _pictures

OPTIONS = set(inspect.signature(epr_terms).parameters) - {"preds", "target"}
_MOST_ANNOTATIONS = 12


def draw(labels: Tensor, target: Tensor, photograph: Tensor | None, options: Options) -> Figure:
    """The figure for (D, H, W) labels and (K, D, H, W) annotations. A 2-D image has a depth of 1."""
    is_volume = options.spatial_dims == 3
    pair = (labels, target) if is_volume else (labels[0], target[:, 0])
    shares = (
        disagreement_map(*pair, balanced=options.balanced, **_as_read(options))[0].view(2, *labels.shape).cpu()
    )
    # A wrong vote scores -1 in place of +1.
    merged, split = (2 * shares.sum((1, 2, 3), dtype=torch.float64)).tolist()
    title, detail = _heading(*pair, options, merged, split)

    across = families(labels.shape)[0]
    lost = shares.sum(0).movedim(across, 0).sum((1, 2))
    index = int(lost.argmax()) if lost.any() else len(lost) // 2
    if is_volume:
        title += f", worst in slice {index}" if lost.any() else f", at slice {index}"

    def sliced(volumes: Tensor) -> np.ndarray:
        return volumes.select(across - 3, index).cpu().numpy()

    rule = Rule.of(options)
    region = () if rule.pixels else rule.granularity or granularity_of(region_sums([target], options)[0])
    grid = (rule.fixed() or rule.window(region)).grid(across)
    kept = is_kept(target, options.ignore_index)
    density = sliced(shares) * int(kept.any(0).sum())
    pictures = _panels(sliced(labels), sliced(target), ~sliced(kept), density, grid[:2])
    if photograph is not None:
        channels = photograph.reshape(*labels.shape, -1).select(across, index)
        pictures[_figure.PHOTOGRAPH] = _pictures.photograph(channels.cpu().float().numpy())

    figure, panels = _figure.with_panels(density.shape[1:], pictures)
    _figure.draw_heading(figure, title, detail)
    _figure.draw_costs(
        panels[_figure.LOSS], merged, split, of_volume=is_volume, any_ignored=not sliced(kept).all()
    )
    window = rule.pixels or [options.alpha * side for side in region]
    if not math.isnan(window[0]):
        flat_region, flat_window = ([*sides[:across], *sides[across + 1 :]] for sides in (region, window))
        _figure.draw_sampling(panels[_figure.SAMPLING], density.shape[1:], flat_region, flat_window, grid)
    return figure


def _as_read(options: Options) -> dict[str, Any]:
    """The options of `epr_terms` for input that has been checked, and turned into labels and annotations."""
    done = {"input_format": "annotators", "threshold": None, "upsample": False, "validate_args": False}
    return {name: getattr(options, name) for name in OPTIONS} | done


def _heading(labels: Tensor, target: Tensor, options: Options, merged: float, split: float) -> tuple[str, str]:
    """The score, and what it is made of."""
    terms = epr_terms(labels, target, **_as_read(options))
    epr, rpp, rmm, rpm, pairs = (term.item() for term in terms)
    if not pairs:
        return "No score", "No sampled pair has a vote: too few pixels are labelled."
    if options.balanced:
        score = extended_probabilistic_rand(labels, target, balanced=True, **_as_read(options))
        return f"Balanced EPR {score:.3f}", (
            f"= 1 \N{MINUS SIGN} {merged:.3f} wrongly merged \N{MINUS SIGN} {split:.3f} wrongly split      "
            f"EPR {epr:.3f}      {pairs:,} pairs"
        )
    return f"EPR {epr:.3f}", (
        f"= {rpp:.3f} rightly together (RPP) + {rmm:.3f} rightly apart (RMM) \N{MINUS SIGN} "
        f"{abs(rpm):.3f} wrong (RPM)      PR {to_pr(terms.epr).item():.3f}      {pairs:,} pairs"
    )


def _panels(
    labels: np.ndarray, target: np.ndarray, ignored: np.ndarray, density: np.ndarray, steps: tuple[int, int]
) -> dict[str, np.ndarray]:
    """One slice's pictures by their titles, from (H, W) labels, (K, H, W) annotations and its loss."""
    predicted, annotated = (
        _pictures.resized(side).astype(np.int64) for side in (labels, target[:_MOST_ANNOTATIONS])
    )
    present = np.union1d(predicted, annotated)
    heat = _pictures.heat(density, steps, np.stack([predicted, *annotated]))
    heat = _pictures.hatched(heat, _pictures.resized(np.all(ignored, axis=0)))
    pictures = {
        _figure.PREDICTION: _pictures.outlined(_pictures.regions(predicted, present), predicted, 0.8),
        _figure.LOSS: _pictures.outlined(heat, predicted, 0.4),
        _figure.SAMPLING: _pictures.outlined(np.ones_like(heat), annotated[0], 0.25),
    }
    for k, annotation in enumerate(annotated):
        title = f"Annotation {k + 1} of {len(target)}" if len(target) > 1 else "Annotation"
        picture = _pictures.hatched(_pictures.regions(annotation, present), _pictures.resized(ignored[k]))
        pictures[title] = _pictures.outlined(picture, annotation, 0.8)
    return pictures
