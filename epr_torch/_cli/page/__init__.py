"""The page of `epr compare`: one HTML file that loads nothing. Needs matplotlib."""

import math
import shlex
from collections.abc import Sequence

import jinja2

from epr_torch import __version__
from epr_torch._cli import console, verdict
from epr_torch._cli.errors import Problems
from epr_torch._cli.page import charts
from epr_torch._cli.page.gallery import Example
from epr_torch._cli.work.comparison import Comparison
from epr_torch.plot import _pictures

_MINUS = "\N{MINUS SIGN}"


def render(
    comparison: Comparison,
    examples: Sequence[Example],
    argv: Sequence[str],
    settings: dict[str, object],
    problems: Problems,
) -> bytes:
    """The whole page. Every name in it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__name__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"score": _score, "signed": _signed, "percent": _percent, "counted": console.counted}
    page = environment.get_template("page.html").render(
        comparison=comparison,
        examples=examples,
        verdict=verdict,
        charts=charts,
        colours={"merged": _pictures.MERGED, "split": _pictures.SPLIT, "both": _pictures.BOTH},
        command=console.printable(shlex.join(["epr", *argv])),
        settings=settings,
        errors=problems.as_json(),
        left_out=len(problems.names),
        version=__version__,
    )
    return page.encode()


def _is_missing(value: float | None) -> bool:
    return value is None or math.isnan(value)


def _score(value: float) -> str:
    return "\N{EN DASH}" if _is_missing(value) else f"{value:.3f}".replace("-", _MINUS)


def _signed(value: float) -> str:
    """With one more digit where three would hide the sign."""
    return f"{value:+.{4 if 0 < abs(value) < 0.0005 else 3}f}".replace("-", _MINUS)


def _percent(value: float) -> str:
    return "\N{EN DASH}" if _is_missing(value) else f"{value:.1%}"
