"""Soft EPR as a `torch.library` operator, so that the compiler sees one opaque step with a gradient.

An operator takes only flat arguments, so each field of `Options` crosses it as a keyword.

The forward pass keeps the gradient in at least float32. The backward pass scales it, and only then
rounds to the input's dtype: in float16 the gradient is too small until a gradient scaler has acted.
"""

from dataclasses import fields
from functools import partial
from typing import Any, Literal, NoReturn, cast, get_origin

import torch
from torch import Tensor

from epr_torch._backends import portable
from epr_torch._backends.choice import run
from epr_torch._backends.contract import Backward, Request
from epr_torch._inputs.annotations import as_volumes
from epr_torch._inputs.batch import read_target
from epr_torch._inputs.tensors import as_images, plain
from epr_torch._inputs.values import check_probabilities
from epr_torch._options import DEFAULTS, BackendName, Options

Outputs = tuple[Tensor, Tensor, Tensor, Tensor]

# An option of any other type fails on import, until it is listed here.
_SCHEMA_TYPES: dict[Any, str] = {
    Literal: "str",
    bool: "bool",
    int: "int",
    float: "float",
    float | None: "float?",
    tuple[int, ...]: "SymInt[]",
    tuple[int, ...] | None: "SymInt[]?",
    tuple[float, ...] | None: "float[]?",
}
_KEYWORDS = ", ".join(
    f"{_SCHEMA_TYPES[Literal if get_origin(option.type) is Literal else option.type]} {option.name}"
    for option in fields(Options)
)
_SCHEMA = (
    f"(Tensor preds, Tensor[] targets, Tensor? on_host, *, bool listed, bool with_gradient, {_KEYWORDS})"
    " -> (Tensor, Tensor, Tensor, Tensor)"
)
# Some options wait for the device, as does a fallback that no trace can foresee, so the compiler must leave both
# operators out of its CUDA graphs. The tag says so from PyTorch 2.8. Before that, an input on the CPU does.
_TAGS: dict[str, Any] = {"tags": (torch.Tag.cudagraph_unsafe,)} if torch.__version__ >= "2.8" else {}
_ON_HOST = None if _TAGS else torch.zeros(1, device="cpu")


def soft_epr(preds: Tensor, targets: list[Tensor], listed: bool, options: Options) -> tuple[Tensor, Tensor]:
    """Each image's differentiable loss, and the divisor of their mean.

    `targets` holds one tensor per image if `listed`, else one tensor for the batch.
    """
    keywords = {name: getattr(options, name) for name in DEFAULTS}
    keywords["ignore_index"] = [label for label in options.ignore_index if -(2**63) <= label < 2**63]
    on_host = _ON_HOST if torch.compiler.is_compiling() else None
    with_gradient = torch.is_grad_enabled() and preds.requires_grad
    loss, _, images, _ = operator(preds, targets, on_host, listed=listed, with_gradient=with_gradient, **keywords)
    return loss, images


def forward(
    preds: Tensor, targets: list[Tensor], on_host: Any, *, listed: bool, with_gradient: bool, **keywords: Any
) -> Outputs:
    """The operator's body: a `SoftLoss`, whose gradient is empty unless it is wanted."""
    keywords = {name: tuple(value) if isinstance(value, list) else value for name, value in keywords.items()}
    options, preds = Options(**keywords), plain(preds).detach()
    target = read_target(as_images("target", targets if listed else targets[0]), preds, options)
    if not len(preds):
        loss, slope, images, gradient = _blank_outputs(preds, with_gradient)
        return loss, slope, images.fill_(1), gradient
    if options.validate_args and not options.from_logits:
        check_probabilities(preds)
    request = Request(as_volumes(preds, options), target, options, with_gradient)
    loss, slope, images, found = run(portable.soft_loss, request)
    return loss, slope, images, loss.new_empty(0) if found is None else found.view(preds.shape)


def _blank_outputs(preds: Tensor, with_gradient: bool) -> Outputs:
    blank = partial(preds.new_empty, dtype=torch.promote_types(preds.dtype, torch.float32))
    return blank(preds.shape[:1]), blank(preds.shape[:1]), blank(()), blank(preds.shape if with_gradient else (0,))


def _save(ctx: Any, inputs: tuple[Any, ...], keyword_only_inputs: dict[str, Any], output: Outputs) -> None:
    preds, targets, _ = inputs
    loss, slope, images, gradient = output
    ctx.mark_non_differentiable(slope, images, gradient)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(gradient, slope, loss)
    ctx.dtype, ctx.backend = preds.dtype, keyword_only_inputs["backend"]
    ctx.others = [None] * len(targets), None  # the other inputs' gradients


def _backward(ctx: Any, upstream: Tensor | None, *_: Any) -> tuple[Any, ...]:
    gradient, slope, loss = ctx.saved_tensors
    if upstream is None:
        return None, *ctx.others
    if gradient.ndim == 1:
        raise RuntimeError(
            "The soft-EPR loss was traced without a gradient. Trace it on `preds` that require grad."
        )
    return _scale(gradient, slope, upstream, loss, ctx.dtype, ctx.backend), *ctx.others


operator = torch.library.custom_op("epr_torch::soft_epr", forward, mutates_args=(), schema=_SCHEMA, **_TAGS)
operator.register_fake(lambda preds, *_, with_gradient, **__: _blank_outputs(preds, with_gradient))
operator.register_autograd(_backward, setup_context=_save)


@torch.library.custom_op("epr_torch::soft_epr_backward", mutates_args=(), **_TAGS)
def _scale(
    gradient: Tensor, slope: Tensor, upstream: Tensor, loss: Tensor, dtype: torch.dtype, backend: str
) -> Tensor:
    """`portable.scale`.

    `loss` ties the result to the input in the graph, so that a second derivative reaches `_refuse`
    and does not come out as zero.
    """
    if not len(gradient):
        return torch.empty_like(gradient, dtype=dtype)
    dense = gradient.detach().contiguous(), slope.detach(), upstream.detach()
    return run(portable.scale, Backward(*dense, dtype, Options(backend=cast(BackendName, backend))))


def _refuse(ctx: Any, *_: Any) -> NoReturn:
    raise NotImplementedError(
        "The soft-EPR loss has no second derivative. Leave it out of terms that differentiate a gradient."
    )


_scale.register_fake(
    lambda gradient, slope, upstream, loss, dtype, _: gradient.new_empty(gradient.shape, dtype=dtype)
)
_scale.register_autograd(_refuse)
