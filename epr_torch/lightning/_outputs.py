"""What a step, or the user's `extract`, must hand over, and what is said when it does not."""

from collections.abc import Mapping
from typing import Any

from epr_torch._inputs.tensors import Maps

Pair = tuple[Maps, Maps]

_EXTRACT = "`EPRCallback(extract=lambda outputs, batch: (outputs, batch[1]))`"
_WAY_OUT = (
    'End `validation_step` and `test_step` with `return {"preds": logits, "target": target}`, or say where to '
    f"find the two: {_EXTRACT}."
)
SOME_SKIPPED = f"EPRCallback leaves out each batch for which the step, or `extract`, returns None. {_WAY_OUT}"
ALL_SKIPPED = f"EPRCallback has nothing to score: the output of every step, or of `extract`, is None. {_WAY_OUT}"


def from_outputs(outputs: Any, batch: Any) -> Pair | None:
    """The default `extract`."""
    if outputs is None:
        return None
    if not isinstance(outputs, Mapping) or "preds" not in outputs or "target" not in outputs:
        raise TypeError(f"EPRCallback cannot read the step's output, which is {_describe(outputs)}. {_WAY_OUT}")
    return outputs["preds"], outputs["target"]


def checked(pair: Any) -> Pair | None:
    """What `extract` returned, if it is a pair or None."""
    if pair is None:
        return None
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise TypeError(f"`extract` must return (preds, target), got {_describe(pair)}. For example: {_EXTRACT}.")
    return pair[0], pair[1]


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a dict with the keys {list(value)}"
    if isinstance(value, (tuple, list)):
        return f"a {type(value).__name__} of length {len(value)}"
    return f"a {type(value).__name__}"
