"""What the loss checks before it calls its operator, in code that `torch.compile` can trace."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from epr_torch._inputs.shapes import axes, or_volumes, shape, way_out
from epr_torch._inputs.tensors import plain, what_to_pass
from epr_torch._options import Options
from epr_torch._torch import under_torch_func


def read_scores(preds: Any, target: Any, options: Options) -> tuple[Tensor, list[Tensor]]:
    """Plain tensors: the class scores, and the target's items or its one batch. The operator checks the rest."""
    targets = list(target) if isinstance(target, (list, tuple)) else [target]
    for name, value in [("preds", preds), *[("target", annotations) for annotations in targets]]:
        if not isinstance(value, Tensor):
            raise TypeError(f"The loss takes `{name}` as a tensor, got {what_to_pass(name, value)}")
    preds, targets = plain(preds), [plain(annotations).detach() for annotations in targets]
    if preds.ndim != options.spatial_dims + 2 or preds.shape[1] == 0 or not preds.is_floating_point():
        usual = "Pass the network's output without an argmax, and one channel as `preds[:, None]`."
        if preds.ndim > options.spatial_dims + 2:
            usual = f"Pass one head's logits{or_volumes(options)}"
        raise ValueError(
            f"The loss takes `preds` as floating (B, C, {axes(options)}) logits, got {preds.dtype} of shape "
            f"{shape(preds)}. {way_out(preds, options, usual)}"
        )
    if any(annotations.device != preds.device for annotations in targets):
        raise ValueError(
            f"`preds` and `target` must be on one device. Move `target` to {preds.device} with `.to(device)`."
        )
    if any(annotations.dtype == torch.uint64 for annotations in targets) and any(
        i >= 2**63 for i in options.ignore_index
    ):
        raise ValueError("The loss needs an `ignore_index` below 2**63. Pass `target.view(torch.int64)`.")
    # In forward mode, PyTorch would take a custom operator's missing tangent for zero.
    if under_torch_func(preds) or forward_ad.unpack_dual(preds).tangent is not None:
        raise NotImplementedError(
            "The soft-EPR loss has no forward-mode derivative, and does not work under torch.func. "
            "Use `backward` or torch.autograd.grad."
        )
    return preds, targets
