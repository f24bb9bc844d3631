"""The metric that adds up a table for each class, and divides only at the end."""

from typing import Any

from torch import Tensor

from epr_torch._backends.contract import Request
from epr_torch._inputs.batch import Batch
from epr_torch._measures import classes
from epr_torch._measures.counting import request_and_nan
from epr_torch._options import Options
from epr_torch._state.metric import ExactMetric


class TablesOfClasses(ExactMetric):
    """`total` holds the (C, 2, 2) tables, and `images` counts every image."""

    def __init__(self, options: Options, /, **kwargs: Any) -> None:
        super().__init__("classwise_epr", options, (options.num_classes, 2, 2), **kwargs)

    @property
    def _names(self) -> tuple[str, ...]:
        return ("classwise_epr", "merge", "split") if self._options.return_terms else ("classwise_epr",)

    def _count(self, batch: Batch) -> tuple[Request, Tensor]:
        request, nan = request_and_nan(batch, self._options)
        return request, classes.class_tables(request, nan).unflatten(2, (2, 2))

    def _sums(self, rows: Tensor) -> tuple[Tensor, int]:
        return rows.sum(0).to(self.total.device), len(rows)

    def _add(self, total: Tensor, images: Tensor | int) -> None:
        # All pairs grow with the square of the pixels. A window's would take years to come near this.
        if self._options.pairs == "all" and (total > (2**63 - 1) // self._process()[1] - self.total).any():
            raise OverflowError(
                'With pairs="all", a class has more votes than 64 bits can count. Leave `pairs` out, or call '
                "`compute` and `reset` on parts of the data."
            )
        super()._add(total, images)

    def compute(self) -> Any:
        """The score, or NaN without a vote. With `return_terms`, a dict of it and its terms."""
        rates = classes.averaged(self.total, self._options)
        return rates._asdict() if self._options.return_terms else rates.epr

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Draw a bar for each class's score so far, or plot one result or several. Returns the figure and axes."""
        if val is None:
            with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute):
                val = classes.rates(self.total).epr
        scores = val["epr"] if isinstance(val, dict) else val
        if not isinstance(scores, Tensor) or scores.ndim != 1:
            return super().plot(val, ax)
        from matplotlib import pyplot, ticker

        ax = pyplot.subplots()[1] if ax is None else ax
        ax.bar(range(len(scores)), scores.tolist())
        if absent := scores.isnan().nonzero()[:, 0].tolist():  # which would look like a score of 0
            ax.scatter(absent, [0] * len(absent), color="grey", marker="x", label="no votes")
            ax.legend()
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set(xlabel="class", ylabel=type(self).__name__, xlim=(-0.6, len(scores) - 0.4))
        ax.set_ylim(min(0, scores.nan_to_num().min().item()) - 0.05, 1)
        ax.xaxis.set_major_locator(ticker.MaxNLocator(20, integer=True))
        return ax.figure, ax
