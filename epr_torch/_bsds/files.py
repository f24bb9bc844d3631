"""Read one image's results: a `ucm2` contour map, or a cell array of `segs`."""

from typing import Literal, NamedTuple

import numpy as np

from epr_torch.io._arrays import as_labels, as_maps
from epr_torch.io._checks import MAX_PIXELS, RefusedError
from epr_torch.io._matlab import load_variables

Format = Literal["ucm2", "segs"]


class Result(NamedTuple):
    """A floating (2 H + 1, 2 W + 1) contour map, or (N, H, W) integer segmentations."""

    format: Format
    values: np.ndarray

    def check_size(self, height: int, width: int) -> None:
        """Refuse results that are not for an image of this size."""
        shape = self.values.shape[-2:]
        if self.format == "segs" and shape != (height, width):
            raise ValueError(
                f"The segs have shape {shape}, but the ground truth has {(height, width)}. "
                "Resize them by nearest neighbour."
            )
        if self.format == "ucm2" and self.values[1::2, 1::2].shape != (height, width):
            raise ValueError(
                f"The ucm2 has shape {shape}, but the ground truth has {(height, width)}. Save the double-size "
                f"map, {(2 * height + 1, 2 * width + 1)}, whose contours run between the pixels."
            )


def read_result(path: str, *, max_pixels: int = MAX_PIXELS) -> Result:
    """Read a MAT-file's `segs`, or else its `ucm2`, which is the benchmark's order of preference."""
    if not path.lower().endswith(".mat"):
        raise ValueError(f"{path}: is not a .mat file with ucm2 or segs. Use `epr score` for plain label maps.")
    variables = load_variables(path, max_pixels=max_pixels)
    try:
        if "segs" in variables:
            return Result("segs", _segmentations(np.asarray(variables["segs"])))
        if "ucm2" in variables:
            return Result("ucm2", _contours(np.asarray(variables["ucm2"])))
        raise RefusedError(
            f"holds the variables {list(variables)[:8]}, and neither ucm2 nor segs. Give the results first "
            "and the ground truth second, or use `epr score` for plain label maps."
        )
    except RefusedError as error:
        raise ValueError(f"{path}: {getattr(error.args[0], 'with_flags', error)}") from None


def _segmentations(segs: np.ndarray) -> np.ndarray:
    maps = [np.asarray(one) for one in (segs.ravel("F") if segs.dtype.hasobject else as_maps(segs))]
    shapes = sorted({one.shape for one in maps})
    if len(shapes) != 1 or len(shapes[0]) != 2:
        raise RefusedError(f"holds segs of shapes {shapes}. Save a cell array of full (H, W) maps of one size.")
    return np.stack([as_labels(one) for one in maps])


def _contours(ucm2: np.ndarray) -> np.ndarray:
    if ucm2.ndim != 2 or ucm2.dtype.kind not in "buif" or np.isnan(ucm2).any():
        raise RefusedError("holds a ucm2 that is not a matrix of real numbers. Save a full one, without NaN.")
    return ucm2 if ucm2.dtype.kind == "f" else ucm2.astype(np.float64)
