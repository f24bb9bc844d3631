"""The soft-EPR loss around its operator: the reduction over images, and the warnings."""

from collections.abc import Sequence

import torch
from torch import Tensor

from epr_torch._awps.rule import granularity_of
from epr_torch._backends.choice import capturing
from epr_torch._inputs import objects, slips
from epr_torch._inputs.labels import Images
from epr_torch._inputs.loss import read_scores
from epr_torch._inputs.slips.given import Given, Memory
from epr_torch._measures.counting import region_sums
from epr_torch._measures.soft_op import soft_epr
from epr_torch._options import Options, one_of

REDUCTIONS = ("mean", "sum", "none")


def reduced_loss(
    preds: Tensor,
    target: Tensor | Sequence[Tensor],
    options: Options,
    reduction: str,
    memory: Memory | None = None,
) -> Tensor:
    """The loss, for options that are already checked. A module passes its `memory`."""
    one_of("reduction", reduction, REDUCTIONS)
    listed = isinstance(target, (list, tuple))
    preds, targets = read_scores(preds, target, options)
    loss, images = soft_epr(preds, targets, listed, options)
    # A warning would break the compiler's graph.
    if not torch.compiler.is_compiling() and not torch.jit.is_tracing():
        _warn_of_slips(preds.detach(), targets if listed else targets[0], options, memory)
    if reduction == "none":
        return loss.clone()  # the backward pass keeps the original, and callers may change this in place
    return loss.sum() if reduction == "sum" else loss.sum() / images


def _warn_of_slips(preds: Tensor, target: Images, options: Options, memory: Memory | None) -> None:
    if options.input_format == "objects":
        target = objects.without_channel("target", target, options)
    given = Given("loss", preds, target, options, memory or Memory(), region_sizes=_region_sizes)
    offered = slips.next_batch(given, in_module=memory is not None)
    slips.warn_of(given, offered if offered == {"shapes"} or _has_values(preds) else {"shapes"})


def _has_values(preds: Tensor) -> bool:
    """Fake tensors have no values to read, and neither `make_fx` nor a CUDA graph's capture may read any."""
    if capturing(preds.device):
        return False
    try:
        preds[(0,) * preds.ndim].item()
    except RuntimeError:
        return False
    return True


def _region_sizes(annotations: Images, options: Options) -> list[tuple[int, Sequence[float]]]:
    images = region_sums(annotations, options)
    return [(max(regions for regions, *_ in sums), granularity_of(sums)) for sums in images]
