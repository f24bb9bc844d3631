"""The soft-EPR loss around its operator: the reduction over images, and the warnings."""

from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from epr_torch._awps.rule import granularity_of
from epr_torch._inputs import mistakes, stacks
from epr_torch._inputs.batch import read_target
from epr_torch._inputs.labels import Images
from epr_torch._inputs.loss import read_scores
from epr_torch._measures.counting import region_sums
from epr_torch._measures.soft_op import soft_epr
from epr_torch._options import Options, one_of
from epr_torch._warnings import Mistakes, warn_once

REDUCTIONS = ("mean", "sum", "none")


def reduced_loss(
    preds: Tensor,
    target: Tensor | Sequence[Tensor],
    options: Options,
    reduction: str,
    warned: set[str] | None = None,
) -> Tensor:
    """The loss, for options that are already checked. A module passes what it has `warned` of."""
    one_of("reduction", reduction, REDUCTIONS)
    listed = isinstance(target, (list, tuple))
    preds, targets = read_scores(preds, target, options)
    loss, images = soft_epr(preds, targets, listed, options)
    # A warning would break the compiler's graph.
    if not torch.compiler.is_compiling() and not torch.jit.is_tracing():
        found = mistakes.channel_last("preds", preds, options)
        if len(preds) and mistakes.may_read_values(warned, options):
            found |= _mistakes_in_values(preds.detach(), targets if listed else targets[0], options)
        warn_once(found, warned)
    if reduction == "none":
        return loss.clone()  # the backward pass keeps the original, and callers may change this in place
    return loss.sum() if reduction == "sum" else loss.sum() / images


def _mistakes_in_values(preds: Tensor, target: Images, options: Options) -> Mistakes:
    found: Mistakes = {}
    # Meta and fake tensors have no values to read, and `make_fx` refuses to.
    with suppress(RuntimeError):
        preds[(0,) * preds.ndim].item()
        if options.from_logits:
            found |= mistakes.probabilities_as_logits(preds)
        annotations = read_target(target, preds, options, found)
        if options.input_format == "index":
            found |= stacks.objects_as_annotators(annotations, options)
        if mistakes.has_default_window(options):
            sums = region_sums(annotations, options)
            most = max(regions for image in sums for regions, *_ in image)
            found |= mistakes.small_regions(preds, [granularity_of(image) for image in sums], most)
    return found
