"""The options that every function and class shares, checked and put in one form.

Stored pickles name this module. The command line imports it before PyTorch, so it must stay free of that.
"""

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from epr_torch._warnings import warn

Regions = Literal["label", "connected"]
Pairs = Literal["awps", "all"]
InputFormat = Literal["index", "annotators", "one-hot"]
BackendName = Literal["auto", "torch", "numba", "triton"]
IgnoreIndex = int | Iterable[int] | None
Reduction = Literal["mean", "none"]
LossReduction = Literal["mean", "sum", "none"]

DEFAULT_ALPHA = 0.55
_MAX_ALPHA_OVER_BETA = 100
_MAX_LIKELY_ALPHA = 4


@dataclass(frozen=True)
class Options:
    """Checked options. Make them with `parse_options`."""

    alpha: float
    beta: float
    regions: Regions
    granularity: tuple[float, ...] | None
    pairs: Pairs
    ignore_index: tuple[int, ...]
    input_format: InputFormat
    backend: BackendName
    validate_args: bool
    # An option that is newer than a pickle takes its default from here.
    spatial_dims: int = 2
    threshold: float | None = None
    balanced: bool = False


_NAMES = tuple(field.name for field in fields(Options))


def options_in(arguments: Mapping[str, Any]) -> Options:
    """The options among a public function's arguments, its `locals()`: checked, and warned of if doubtful."""
    options = parse_options(**{name: arguments[name] for name in _NAMES if name in arguments})
    warn_if_doubtful(options)
    return options


def parse_options(
    *,
    alpha: float = DEFAULT_ALPHA,
    beta: float | None = None,
    regions: str = "label",
    granularity: Sequence[float] | None = None,
    pairs: str = "awps",
    ignore_index: IgnoreIndex = None,
    input_format: str = "index",
    backend: str = "auto",
    validate_args: bool = True,
    spatial_dims: int = 2,
    threshold: float | None = None,
    balanced: bool = False,
) -> Options:
    """Check the options as a user gave them, and fill in what follows from them."""
    alpha = _positive("alpha", alpha)
    beta = _positive("beta", alpha / 10 if beta is None else beta)
    if beta >= alpha:
        raise ValueError(
            f"`beta` (the step) must be smaller than `alpha` (the window), got alpha={alpha} and "
            f"beta={beta}. Leave `beta` out to get alpha / 10."
        )
    if alpha / beta > _MAX_ALPHA_OVER_BETA * (1 + 1e-6):
        raise ValueError(
            f"`alpha / beta` must be at most {_MAX_ALPHA_OVER_BETA}, got alpha={alpha} and beta={beta}. "
            "Raise `beta`: the cost grows with the square of that ratio, and the score hardly moves."
        )
    spatial_dims = _spatial_dims(spatial_dims)
    return Options(
        alpha=alpha,
        beta=beta,
        regions=one_of("regions", regions, ("label", "connected")),
        granularity=None if granularity is None else parse_granularity(granularity, spatial_dims),
        pairs=one_of("pairs", pairs, ("awps", "all")),
        ignore_index=_labels(ignore_index),
        input_format=one_of("input_format", input_format, ("index", "annotators", "one-hot")),
        backend=one_of("backend", backend, ("auto", "torch", "numba", "triton")),
        validate_args=flag("validate_args", validate_args),
        spatial_dims=spatial_dims,
        threshold=_threshold(threshold),
        balanced=flag("balanced", balanced),
    )


def warn_if_doubtful(options: Options) -> None:
    """Warn of options that are allowed, but probably a slip."""
    if options.alpha > _MAX_LIKELY_ALPHA and options.pairs == "awps":
        warn(
            f"alpha={options.alpha:g} makes the window {options.alpha:g} times the mean region size, so few pairs "
            f"or none may fit the image. `alpha` is a share, not a percentage or pixels: the default is "
            f"{DEFAULT_ALPHA}. For a window in pixels, pass its size as `granularity`, with alpha=1."
        )


def parse_granularity(granularity: Any, spatial_dims: int) -> tuple[float, ...]:
    """Read a size for each axis from a tuple, an array or a tensor."""
    sizes = _plain(granularity)
    if not isinstance(sizes, (tuple, list)) or len(sizes) != spatial_dims:
        axes = "(height, width)" if spatial_dims == 2 else "(depth, height, width)"
        raise ValueError(
            f"With spatial_dims={spatial_dims}, `granularity` must be one {axes} in pixels, got {granularity!r}."
        )
    return tuple([_positive("granularity", size) for size in sizes])


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> Any:
    """Return `value`, or refuse it if it is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value`, or refuse it if it is not a bool."""
    if not isinstance(value, bool):
        raise ValueError(f"`{name}` must be True or False, got {value!r}.")
    return value


def _plain(value: Any) -> Any:
    """Python's own numbers in place of a tensor's or an array's."""
    return (
        value if isinstance(value, (int, float, list, tuple)) or not hasattr(value, "tolist") else value.tolist()
    )


def _spatial_dims(value: Any) -> int:
    dims = _plain(value)
    if not isinstance(dims, int) or dims not in (2, 3):
        raise ValueError(f"`spatial_dims` must be 2 for images or 3 for volumes, got {value!r}.")
    return dims


def _threshold(value: Any) -> float | None:
    """An integer stays one, since PyTorch would compare integer `preds` with a float in float32."""
    if value is None:
        return None
    number = _plain(value)
    if isinstance(number, bool) or not isinstance(number, (int, float)) or not abs(number) < 2**63:
        raise ValueError(
            f"`threshold` must be a finite number (0.0 for logits, 0.5 for probabilities) or None, got {value!r}."
        )
    return number if isinstance(number, int) else float(number)


def _positive(name: str, value: Any) -> float:
    number = _plain(value)
    if isinstance(number, bool) or not isinstance(number, (int, float)) or not 0 < number < math.inf:
        raise ValueError(f"`{name}` must be positive and finite, got {value!r}.")
    return float(number)


def _labels(ignore_index: Any) -> tuple[int, ...]:
    if ignore_index is None:
        return ()
    labels = _plain(ignore_index)
    try:
        several = [labels] if isinstance(labels, int) else list(labels)
        return tuple(sorted({operator.index(label) for label in several}))
    except TypeError:
        raise ValueError(
            f"`ignore_index` must be an integer, several integers or None, got {ignore_index!r}."
        ) from None
