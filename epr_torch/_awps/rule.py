"""From the boxes of an image's regions to its window: how AWPS averages and rounds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from epr_torch._awps.pairs import Window, offset_table
from epr_torch._options import MAX_WINDOW, Options
from epr_torch._warnings import format_message, named

# Keeps a product that is whole on paper, such as 0.55 * 100, from rounding the wrong way.
SLACK = 1e-9

# For each annotator of an image: the number of regions, and the summed depths, heights and widths of their boxes.
RegionSums = Sequence[Sequence[int]]


class Rule(NamedTuple):
    """How each image's window is chosen. It is plain data, so a back end can apply it where its images are."""

    alpha: float
    beta: float
    granularity: tuple[float, ...] | None
    """A fixed (depth, height, width), or None to measure each image."""
    connected: bool
    """Whether a region is a connected component, rather than a label."""
    pixels: tuple[int, ...] | None = None
    """The window's own (depth, height, width), which replaces all of the above."""

    @classmethod
    def of(cls, options: Options) -> "Rule":
        size = options.granularity and (1.0, *options.granularity)[-3:]
        pixels = options.window and (2, *options.window)[-3:]
        return cls(options.alpha, options.beta, size, options.regions == "connected", pixels)

    def fixed(self) -> Window | None:
        """The window of every image, or None if it follows each image's regions."""
        if self.pixels is None:
            return None if self.granularity is None else self.window(self.granularity)
        # An odd step puts every pixel in some pair.
        steps = tuple(2 * (size // 10) + 1 for size in self.pixels)
        return Window(
            steps, tuple(max(2, -(-size // step)) for size, step in zip(self.pixels, steps, strict=True))
        )

    def measured(self, sums: RegionSums) -> Window:
        """The window that suits one image's regions."""
        return self.window(granularity_of(sums))

    def window(self, size: Sequence[float]) -> Window:
        """The window for regions of this mean (depth, height, width)."""
        if math.isnan(size[0]):  # an image without regions has no votes on any, so it gets the cheapest
            return Window((1, 1, 1), (2, 2, 2))
        if self.alpha * max(size) > MAX_WINDOW:
            raise ValueError(
                format_message(
                    "{given} and a granularity of {size:g} give a window of more than {most} pixels. {alpha} is a "
                    "share of the mean region size, usually below 1.",
                    given=named("alpha", self.alpha),
                    size=max(size),
                    most=MAX_WINDOW,
                    alpha=named("alpha"),
                )
            )
        steps, counts = [], []
        for m in size:
            steps.append(math.floor(self.beta * m + 0.5 + SLACK) or 1)
            counts.append(max(2, math.ceil(self.alpha * m / steps[-1] - SLACK)))
        return Window(tuple(steps), tuple(counts))

    def prepare(self) -> None:
        """Check a fixed window and build its offsets, ahead of the first batch."""
        if window := self.fixed():
            offset_table(window.grid(0))


def granularity_of(sums: RegionSums) -> tuple[float, ...]:
    """The mean over the annotators of their mean box's (depth, height, width). NaN if none has a region."""
    boxes = [(depths / n, heights / n, widths / n) for n, depths, heights, widths in sums if n]
    if len(boxes) < 2:
        return boxes[0] if boxes else (math.nan, math.nan, math.nan)
    # fsum rounds once, so the order of the annotators cannot move a step.
    return tuple(math.fsum(axis) / len(boxes) for axis in zip(*boxes, strict=True))
