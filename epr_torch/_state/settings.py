"""The options that a metric's sums were gathered under, as a tensor that travels with them.

Stored pickles name `agreed` in this module, and those up to 0.3.0 know the module as `epr_torch._settings`.
"""

import json
import sys
from typing import Any

import torch
from torch import Tensor

from epr_torch._options import CHANGE_SCORE, Options, parse_options

sys.modules["epr_torch._settings"] = sys.modules[__name__]

# The layout of the state, which docs/training.md promises. Any change to it needs a new number.
_FORMAT = 1
# With padding, the usual settings have one length, which tools that gather or copy in place rely on.
_BLOCK = 256
# This format spells these options out. Any other appears only if it is set, so that older states go on loading.
_ALWAYS = ("ignore_index", "input_format")
_ALWAYS_FOR_EPR = (*_ALWAYS, "alpha", "beta", "regions", "granularity", "pairs", "return_terms")


def describe(measure: str, options: Options) -> dict[str, Any]:
    """All that a score depends on."""
    always, defaults = _ALWAYS_FOR_EPR if measure == "epr" else _ALWAYS, parse_options()
    values = {name: getattr(options, name) for name in CHANGE_SCORE}
    settings = {
        name: value for name, value in values.items() if name in always or value != getattr(defaults, name)
    }
    if measure == "classwise_epr":  # whose tables hold the terms anyway
        settings.pop("return_terms", None)
    if "beta" in settings:
        settings["beta"] = float(f"{options.beta:.15g}")  # 0.55 / 10 and 0.055 are one setting
    return {"measure": measure, **settings}


def encode(settings: dict[str, Any]) -> Tensor:
    """JSON bytes, with the format's number."""
    text = json.dumps({"format": _FORMAT, **settings}, sort_keys=True).encode()
    return torch.tensor(list(text + b" " * (-len(text) % _BLOCK)), dtype=torch.uint8)


def require_same(own: Tensor, other: Tensor) -> None:
    """Refuse settings that differ from one's own."""
    here, there = _decode(own), _decode(other)
    if there.get("format") != _FORMAT:
        raise ValueError(
            f"The metric state has format {there.get('format')}, and this release reads {_FORMAT}. "
            "Upgrade epr_torch."
        )
    differences = [
        f"{name}={there.get(name)!r} there, {here.get(name)!r} here"
        for name in sorted(here.keys() | there.keys())
        if here.get(name) != there.get(name)
    ]
    if differences:
        raise ValueError(
            f"The metric state was gathered under other options ({'; '.join(differences)}), so its scores "
            "cannot be mixed in. Build the metric with the same options, or leave that state out."
        )


def agreed(gathered: Tensor) -> Tensor:
    """The settings of all processes, which must be the same."""
    for other in gathered[1:]:
        require_same(gathered[0], other)
    return gathered[0]


def _decode(settings: Tensor) -> dict[str, Any]:
    try:
        return dict(json.loads(bytes(settings.tolist())))
    except (TypeError, ValueError):
        raise ValueError(
            "The metric state's `settings` cannot be read. Do not cast or average it with a model's weights."
        ) from None
