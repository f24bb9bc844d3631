"""The photograph that is drawn beside an image's labels."""

from collections.abc import Sequence

from torch import Tensor

from epr_torch._inputs.tensors import Array, as_tensor


def as_photograph(name: str, image: Array, size: Sequence[int]) -> Tensor:
    """A (*size, 1) or (*size, 3) view of an image whose channels come first or last. It may be a batch of one."""
    pixels = as_tensor(name, image)
    sides, wanted = ([side for side in shape if side != 1] for shape in (pixels.shape, size))
    if sides == [3, *wanted]:
        return pixels.reshape(3, *size).movedim(0, -1)
    if sides in (wanted, [*wanted, 3]):
        return pixels.reshape(*size, -1)
    raise ValueError(
        f"{name} has the shape {tuple(pixels.shape)}, but its labels have {tuple(size)}. Give it their size, and "
        "one channel or three."
    )
