"""The test scores as one figure."""

from statistics import mean

from matplotlib.figure import Figure

Scores = dict[tuple[int, str, str], list[dict[str, float]]]

COLOURS = {"pieces": "#0072b2", "rough": "#e69f00", "-": "#555555"}
LEGEND = {"pieces": "pieces", "rough": "rough synthetic masks", "-": "class masks only"}


def figure(scores: Scores) -> Figure:
    """A panel for each number of named images: a row for each method, and a dot for each seed."""
    counts = sorted({named for named, _, _ in scores})
    methods = [sorted({method for n, _, method in scores if n == named}, reverse=True) for named in counts]
    result = Figure(figsize=(7.5, 6.5), layout="constrained")
    panels = result.subplots(len(counts), height_ratios=list(map(len, methods)))
    handles = {}
    for axes, named, rows in zip(panels, counts, methods, strict=True):
        measure = "mIoU" if named else "EPR"
        for (n, masks, method), runs in scores.items():
            if n == named:
                values = [run[measure] for run in runs]
                y = rows.index(method) + {"pieces": 0.17, "rough": -0.17, "-": 0}[masks]
                axes.plot(values, [y] * len(values), ".", color=COLOURS[masks], alpha=0.5)
                (handles[LEGEND[masks]],) = axes.plot(mean(values), y, "|", color=COLOURS[masks], ms=10, mew=3)
        full = mean(run[measure] for run in scores[counts[-1], "-", "CE"])
        handles["CE with all names"] = axes.axvline(full, color="#555555", linestyle=":")
        axes.set(yticks=range(len(rows)), yticklabels=rows, ylim=(-0.6, len(rows) - 0.4), xlabel=f"test {measure}")
        axes.set_title(f"Class names on {named or 'no'} images", loc="left", fontweight="bold")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(axis="x", alpha=0.25)
    panels[-1].sharex(panels[-2])
    result.legend(handles.values(), handles, loc="outside lower center", ncols=4, frameon=False)
    return result
