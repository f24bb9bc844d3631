"""The options that reach the kernels or a metric's state: each one's check, and whether it changes a score.

The public signatures repeat the defaults, so that `help` shows them, and a test keeps the two alike.

Stored pickles name this module. The command line imports it before PyTorch, so it must stay free of that.
"""

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, Literal, get_args

from epr_torch._warnings import format_message, is_compiling, named, warn

Regions = Literal["label", "connected"]
Pairs = Literal["awps", "all"]
InputFormat = Literal["index", "annotators", "one-hot", "objects"]
BackendName = Literal["auto", "torch", "numba", "triton"]
IgnoreIndex = int | Iterable[int] | None
Reduction = Literal["mean", "none"]
Average = Literal["macro", "none"] | None
LossReduction = Literal["mean", "sum", "none"]

DEFAULT_ALPHA = 0.55
# Far beyond any image, and lets kernels hold an offset in 32 bits.
MAX_WINDOW = 2**30
_MAX_CLASSES = 2**20
_MAX_ALPHA_OVER_BETA = 100
_MAX_LIKELY_ALPHA = 4


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> Any:
    """Return `value`, or refuse it if it is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}, got {value!r}.")
    return value


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError(f"`{name}` must be True or False, got {value!r}.")
    return value


def _plain(value: Any) -> Any:
    """Python's own numbers in place of a tensor's or an array's."""
    is_plain = isinstance(value, (int, float, list, tuple)) or not hasattr(value, "tolist")
    return value if is_plain else value.tolist()


def _positive(name: str, value: Any) -> float:
    number = _plain(value)
    if isinstance(number, bool) or not isinstance(number, (int, float)) or not 0 < number < math.inf:
        raise ValueError(
            format_message("{name} must be positive and finite, got {got!r}.", name=named(name), got=value)
        )
    return float(number)


def _spatial_dims(name: str, value: Any) -> int:
    dims = _plain(value)
    if not isinstance(dims, int) or dims not in (2, 3):
        raise ValueError(f"`{name}` must be 2 for images or 3 for volumes, got {value!r}.")
    return dims


def _classes(name: str, value: Any) -> int:
    count = _plain(value)
    if isinstance(count, bool) or not isinstance(count, int) or not 1 <= count <= _MAX_CLASSES:
        template = "{name} must be a whole number from 1 to 2**20, got {got!r}."
        raise ValueError(format_message(template, name=named(name), got=value))
    return count


def _average(name: str, value: Any) -> str:
    return one_of(name, "none" if value is None else value, ("macro", "none"))


def _threshold(name: str, value: Any) -> float:
    """An integer stays one, since PyTorch would compare integer `preds` with a float in float32."""
    number = _plain(value)
    if isinstance(number, bool) or not isinstance(number, (int, float)) or not abs(number) < 2**63:
        raise ValueError(
            f"`{name}` must be a finite number (0.0 for logits, 0.5 for probabilities) or None, got {value!r}."
        )
    return number if isinstance(number, int) else float(number)


def _labels(name: str, value: Any) -> tuple[int, ...]:
    labels = () if value is None else _plain(value)
    try:
        several = [labels] if isinstance(labels, int) else list(labels)
        return tuple(sorted({operator.index(label) for label in several}))
    except TypeError:
        raise ValueError(f"`{name}` must be an integer, several integers or None, got {value!r}.") from None


def _sizes(name: str, value: Any) -> tuple[float, ...]:
    sizes = _plain(value)
    if not isinstance(sizes, (tuple, list)) or any(isinstance(size, list) for size in sizes):
        raise ValueError(
            f"`{name}` must be one (height, width) or (depth, height, width) in pixels, got {value!r}."
        )
    return tuple([_positive(name, size) for size in sizes])


def _pixels(name: str, value: Any) -> int | tuple[int, ...]:
    sizes = _plain(value)
    several = tuple([_plain(size) for size in sizes]) if isinstance(sizes, (tuple, list)) else (sizes,)
    if not all(isinstance(size, int) and 2 <= size <= MAX_WINDOW for size in several):
        template = "{name} must be a whole number of pixels from 2 to 2**30, or one for each axis, got {got!r}."
        raise ValueError(format_message(template, name=named(name), got=value))
    return sizes if isinstance(sizes, int) else several


def _option(default: Any, check: Callable[[str, Any], Any], *, changes_score: bool = True) -> Any:
    return field(default=default, metadata={"check": check, "changes_score": changes_score})


def _among(choices: Any) -> Callable[[str, Any], Any]:
    return partial(one_of, choices=get_args(choices))


@dataclass(frozen=True)
class Options:
    """Checked options. Make them with `parse_options`. A pickle that is older than an option reads its default."""

    alpha: float = _option(DEFAULT_ALPHA, _positive)
    beta: float = _option(None, _positive)  # None becomes alpha / 10
    regions: Regions = _option("label", _among(Regions))
    granularity: tuple[float, ...] | None = _option(None, _sizes)
    window: tuple[int, ...] | None = _option(None, _pixels)
    pairs: Pairs = _option("awps", _among(Pairs))
    balanced: bool = _option(False, _flag)
    ignore_index: tuple[int, ...] = _option((), _labels)
    input_format: InputFormat = _option("index", _among(InputFormat))
    spatial_dims: int = _option(2, _spatial_dims)
    threshold: float | None = _option(None, _threshold)
    upsample: bool = _option(False, _flag)
    from_logits: bool = _option(True, _flag)
    return_terms: bool = _option(False, _flag)
    num_classes: int = _option(0, _classes)  # 0 for the scores that know no classes
    average: Literal["macro", "none"] = _option("macro", _average, changes_score=False)
    backend: BackendName = _option("auto", _among(BackendName), changes_score=False)
    validate_args: bool = _option(True, _flag, changes_score=False)

    def as_written(self, name: str) -> Any:
        """An option's value in the shortest form that a user could pass."""
        value = getattr(self, name)
        if name == "ignore_index":
            return value[0] if len(value) == 1 else value or None
        return value[0] if name == "window" and value and len(set(value)) == 1 else value


# Plain dicts, which `torch.compile` can trace.
DEFAULTS: dict[str, Any] = {option.name: option.default for option in fields(Options)}
_CHECKS = {option.name: option.metadata["check"] for option in fields(Options)}
CHANGE_SCORE = [option.name for option in fields(Options) if option.metadata["changes_score"]]


def parse_options(**given: Any) -> Options:
    """Check options as a user gave them, one by one and then together."""
    values = dict(DEFAULTS)
    for name, value in given.items():
        if value is not None or DEFAULTS[name] is not None:
            values[name] = _CHECKS[name](name, value)
    if values["beta"] is None:
        values["beta"] = _positive("beta", values["alpha"] / 10)
    if isinstance(values["window"], int):
        values["window"] = (values["window"],) * values["spatial_dims"]
    options = Options(**values)
    _check_together(options)
    return options


def _check_together(options: Options) -> None:
    """Refuse options that contradict each other, and warn of a likely mistake."""
    alpha, beta, dims = options.alpha, options.beta, options.spatial_dims

    def message(template: str, **values: Any) -> str:
        return format_message(template, a=alpha, b=beta, **{name: named(name) for name in DEFAULTS}, **values)

    if beta >= alpha:
        template = "{beta} (the step) must be smaller than {alpha} (the window), got {b} and {a}. "
        raise ValueError(message(template + "Leave {beta} out to get a tenth of {alpha}."))
    if alpha / beta > _MAX_ALPHA_OVER_BETA * (1 + 1e-6):
        template = "{alpha} may be at most {most} times {beta}, got {a} and {b}. Raise {beta}: "
        raise ValueError(
            message(
                template + "smaller steps cost much more and hardly move the score.", most=_MAX_ALPHA_OVER_BETA
            )
        )
    for name, sizes in (("granularity", options.granularity), ("window", options.window)):
        if sizes is not None and len(sizes) != dims:
            axes = "(height, width)" if dims == 2 else "(depth, height, width)"
            template = "With {dims}, {name} must be one {axes} in pixels, got {got}."
            raise ValueError(
                message(template, dims=named("spatial_dims", dims), name=named(name), axes=axes, got=sizes)
            )
    if options.window is not None:
        others = [
            name
            for name in ("pairs", "alpha", "regions", "granularity")
            if getattr(options, name) != DEFAULTS[name]
        ]
        if others or abs(beta - alpha / 10) > 1e-12:
            template = "{window} fixes the pairs, so {other} would have no effect. Leave one of the two out."
            raise ValueError(message(template, other=named(others[0] if others else "beta")))
    if alpha > _MAX_LIKELY_ALPHA and options.pairs == "awps" and not is_compiling():
        template = (
            "alpha={a:g} makes the window {a:g} times the mean region size, so few pairs or none may fit the "
            "image. {alpha} is a share, not a percentage or pixels: the default is {usual}. For a window in "
            "pixels, pass {window}."
        )
        warn(message(template, usual=DEFAULT_ALPHA))
