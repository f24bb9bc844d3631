"""Each measure against the threshold. Needs matplotlib."""

from collections.abc import Mapping, Sequence

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from epr_torch._bsds.files import Format
from epr_torch._bsds.summary import TITLES, Summary


def plot_curves(summaries: Mapping[str, Summary], thresholds: Sequence[float], kind: Format) -> Figure:
    """One panel per measure: its curve, with ODS as a point on it and OIS as a level."""
    figure = Figure(figsize=(13, 3), layout="constrained")
    for axes, (name, summary) in zip(figure.subplots(1, len(summaries)), summaries.items(), strict=True):
        axes.plot(thresholds, summary.per_threshold, ".-" if len(thresholds) < 30 else "-")
        axes.plot(summary.threshold, summary.ods, "o", label=f"ODS {summary.ods:.4f} at {summary.threshold:.4g}")
        axes.axhline(summary.ois, color="grey", linestyle="--", label=f"OIS {summary.ois:.4f}")
        axes.set_title(TITLES[name] + (" (lower is better)" if name == "voi" else ""))
        axes.set_xlabel("threshold" if kind == "ucm2" else "segmentation")
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=kind == "segs"))
        axes.legend(fontsize="small")
    return figure
