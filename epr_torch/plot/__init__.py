"""A picture of where one image's score was lost. Needs matplotlib."""

from typing import Any

from epr_torch._inputs.batch import read_batch
from epr_torch._inputs.photographs import as_photograph
from epr_torch._inputs.tensors import Array, Maps
from epr_torch._measures.counting import request_for
from epr_torch._options import parse_options

try:
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        'Pictures need matplotlib. Run `pip install matplotlib`, or `pip install ".[plot]"` in a clone of '
        "epr_torch.",
        name=error.name,
    ) from error

from epr_torch.plot._drawing import OPTIONS, draw

__all__ = ["explain"]


def explain(
    preds: Maps, target: Maps, *, image: Array | None = None, balanced: bool = False, **options: Any
) -> Figure:
    """Draw one image's prediction, its annotations, where its EPR was lost, and the pairs that were sampled.

    Of a volume, with `spatial_dims=3`, it draws the slice along the first axis that lost most. The heading gives
    that slice's index, and all scores are the whole volume's.

    Args:
        preds: One image, as (H, W) labels or as any batch of one that the metric takes.
        target: Its annotations, such as (H, W), or (K, H, W) for K annotators. The first 12 are drawn.
        image: The photograph, as (H, W), (3, H, W) or (H, W, 3) of any range and resolution. A volume's has
            the labels' (D, H, W) in place of (H, W).
        balanced: Draw where balanced EPR was lost.
        **options: Those of `functional.epr_terms`.

    Returns:
        A figure that pyplot does not know of, so it needs no closing. Save it with `savefig`.

    Example:
        >>> import torch
        >>> target = torch.tensor([[0, 0, 1, 1]] * 4)
        >>> explain(7 - target, target).get_suptitle()
        'EPR 1.000'
    """
    if options.pop("pairs", "awps") != "awps":
        raise ValueError("`explain` draws sampled pairs, and cannot draw all pairs. Leave `pairs` out.")
    if unknown := sorted(options.keys() - OPTIONS):
        raise TypeError(
            f"`explain` takes the options of `epr_terms`, and not {', '.join(unknown)}. Leave that out."
        )
    parsed = parse_options(balanced=balanced, **options)
    batch = read_batch(preds, target, parsed)
    if len(batch.preds) != 1:
        raise ValueError(
            f"`explain` draws one image, got {len(batch.preds)}. Pass `preds[i]` and `target[i]`, or "
            "spatial_dims=3 if they are the slices of a volume."
        )
    labels = request_for(batch, parsed).preds[0]
    photograph = None if image is None else as_photograph("`image`", image, labels.shape[-parsed.spatial_dims :])
    return draw(labels, batch.target[0], photograph, parsed)
