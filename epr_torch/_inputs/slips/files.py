"""Slips that a file shows. Whoever reports one puts the file's path in front of the message."""

import numpy as np

from epr_torch._inputs.slips.given import Given
from epr_torch._warnings import format_message, or_volume

# As shares of a voxel.
_SPACING_ROUNDED, _ORIGIN_ROUNDED = 1e-3, 0.05


def lossy(given: Given) -> str | None:
    """Compression that invents labels, unless a threshold removes them."""
    if not given.file or not given.file.lossy or given.options.threshold is not None:
        return None
    return (
        "JPEG and other lossy compression invents labels along region borders. "
        f"Save the original labels as a PNG.{given.file.note}"
    )


def pages_as_annotators(given: Given) -> str | None:
    """A stack of depth, time or channels, unless the user has said what its maps are."""
    if given.file and given.file.stack and given.options.input_format == "index":
        return or_volume(f"its metadata says {given.file.stack}, but the pages are taken for annotators.")
    return None


def one_orientation(given: Given) -> str | None:
    """Of two files that are compared, only one says where its axes point."""
    for path, other in given.beside:
        if given.file and given.file.orientation and not other.orientation:
            return (
                f"has the orientation {given.file.orientation}, and {path} has none. They are compared as "
                "stored, so check that their axes have the same order and direction."
            )
    return None


def other_grid(given: Given) -> str | None:
    """NIfTI files whose voxels lie elsewhere in space, by more than a header's rounding."""
    if not given.file or (own := given.file.affine) is None or not len(given.preds):
        return None
    spacing = np.linalg.norm(own[:3, :3], axis=0)
    for path, other in given.beside:
        if other.affine is None or other.orientation != given.file.orientation:
            continue
        gap = np.abs(own - other.affine)[:3]
        differences = {
            "spacing or tilt": (gap[:, :3] > _SPACING_ROUNDED * spacing).any(),
            "origin": (gap[:, 3] > _ORIGIN_ROUNDED * spacing.min()).any(),
        }
        if what := " and ".join(name for name, differs in differences.items() if differs):
            return (
                f"has another {what} than {path}, but they are compared voxel by voxel. Resample it to that grid."
            )
    return None


def no_data(given: Given) -> str | None:
    """A target that holds the value which it declares to mean "no data"."""
    if not given.file or not len(given.target) or (label := given.file.no_data) is None:
        return None
    if label in given.options.ignore_index or not (given.file.values == label).any():
        return None
    template = "its no-data pixels have the label {label}, which is scored as a region. {way_out}"
    return format_message(template, label=label, way_out=given.how_to_ignore(label))
