"""From an image's label maps to what its figure shows."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._measures.rand import to_pr
from epr_torch._options import Options
from epr_torch.functional import epr_terms, extended_probabilistic_rand
from epr_torch.plot import _figure
from epr_torch.plot._slices import worst_slice

OPTIONS = set(inspect.signature(epr_terms).parameters) - {"preds", "target"}


def draw(labels: Tensor, target: Tensor, photograph: Tensor | None, options: Options) -> Figure:
    """The figure for (D, H, W) labels and (K, D, H, W) annotations. A 2-D image has a depth of 1."""
    is_volume = options.spatial_dims == 3
    pair = (labels, target) if is_volume else (labels[0], target[:, 0])
    view = worst_slice([labels], target, photograph, options)
    [(merged, split)] = view.costs
    title, detail = _heading(*pair, options, merged, split)
    if is_volume:
        title += f", worst in slice {view.number}" if merged or split else f", at slice {view.number}"

    pictures = {
        _figure.PREDICTION: view.predictions[0],
        _figure.LOSS: view.losses[0],
        _figure.SAMPLING: view.outlines,
    }
    for k, annotation in enumerate(view.annotations, 1):
        pictures[f"Annotation {k} of {len(target)}" if len(target) > 1 else "Annotation"] = annotation
    if view.photograph is not None:
        pictures[_figure.PHOTOGRAPH] = view.photograph

    def flat(sides: Sequence[Any]) -> list[Any]:
        return [*sides[: view.axis], *sides[view.axis + 1 :]]

    figure, panels = _figure.with_panels(flat(labels.shape), pictures)
    _figure.draw_heading(figure, title, detail)
    _figure.draw_costs(panels[_figure.LOSS], merged, split, of_volume=is_volume, any_ignored=view.any_ignored)
    window = Rule.of(options).pixels or [options.alpha * side for side in view.region]
    if not math.isnan(window[0]):
        _figure.draw_sampling(
            panels[_figure.SAMPLING], flat(labels.shape), flat(view.region), flat(window), view.grid
        )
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
