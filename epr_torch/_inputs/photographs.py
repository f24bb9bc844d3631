"""The photograph that is drawn beside an image's labels."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import interpolate

from epr_torch._inputs.tensors import Array, as_tensor


def as_photograph(name: str, image: Array, size: Sequence[int]) -> Tensor:
    """(*size, 1) greys or (*size, 3) colours, from channels that come first or last, or from a batch of one.

    A 2-D image of another resolution is resized. Any other is a view.
    """
    given = as_tensor("image", image)
    pixels = given[0] if given.ndim == len(size) + 2 and len(given) == 1 else given
    pixels = pixels[None] if pixels.ndim == len(size) else pixels
    for layout in (pixels.movedim(0, -1), pixels) if pixels.ndim == len(size) + 1 else ():
        *sides, channels = layout.shape
        if channels in (1, 3) and sides == list(size):
            return layout
        if channels in (1, 3) and len(size) == 2 and _have_one_shape(sides, size):
            planes = layout.movedim(-1, 0)[None].cpu().float()
            return interpolate(planes, tuple(size), mode="bilinear", antialias=True)[0].movedim(0, -1)
    raise ValueError(
        f"{name} has the shape {tuple(given.shape)}, but its labels have {tuple(size)}. Crop or resize it to "
        "match them, and keep one channel or three."
    )


def _have_one_shape(a: Sequence[int], b: Sequence[int]) -> bool:
    """Whether the smaller (height, width) is the larger one scaled down and rounded."""
    return min(a) > 0 and abs(a[0] * b[1] - a[1] * b[0]) < max(*a, *b)
