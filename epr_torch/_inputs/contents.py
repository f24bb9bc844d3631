"""What `io` reads from a file, and the checks on slips look at."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np


class Contents(NamedTuple):
    """A file's values, and what else it says about them."""

    values: "np.ndarray"
    """(K, H, W), or (K, D, H, W) for three spatial dimensions."""
    palettes: Sequence["np.ndarray | None"] = ()
    """For each (H, W) plane of an image file, the colour of each value. None if the values are colours."""
    lossy: bool = False
    stack: str = ""
    """What the planes are, if the metadata says so and they are given as K all the same."""
    orientation: str = ""
    """Where the axes point, such as RAS."""
    affine: "np.ndarray | None" = None
    """From a voxel's index to its place in space."""
    no_data: int | None = None
    """The label of the pixels that the file declares to have no value."""
    note: str = ""
    """What to add to the warning about a lossy file."""
