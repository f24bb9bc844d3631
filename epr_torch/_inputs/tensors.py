"""Arrays, lists and tensor subclasses as plain tensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epr_torch._inputs.labels import Images
from epr_torch._torch import graph_must_stay_whole

Array = Tensor | np.ndarray
Maps = Array | Sequence[Array]


def as_images(name: str, value: Any) -> Images:
    """A tensor or a list of tensors, from tensors or NumPy arrays."""
    if isinstance(value, (list, tuple)):
        return [as_tensor(f"{name}[{i}]", item) for i, item in enumerate(value)]
    return as_tensor(name, value)


def as_tensor(name: str, value: Any) -> Tensor:
    """A plain, detached tensor, which shares the value's memory where it can."""
    if isinstance(value, np.ma.MaskedArray):
        raise TypeError(f"`{name}` is a masked array. Fill it with a label, and pass that as `ignore_index`.")
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biuf" or value.itemsize > 8:
            raise TypeError(f"`{name}` must hold integers, bools or floats, got dtype {value.dtype}.")
        # PyTorch takes neither foreign byte orders, nor read-only memory, nor negative strides.
        native = np.require(value, f"{value.dtype.kind}{value.itemsize}", ["A", "W"])
        shareable = all(stride >= 0 and stride % native.itemsize == 0 for stride in native.strides)
        return torch.from_numpy(native if shareable else native.copy())
    if not isinstance(value, Tensor):
        raise TypeError(f"`{name}` must be a tensor or a NumPy array, got {type(value).__name__}.")
    value = plain(value)
    is_float8 = value.is_floating_point() and value.element_size() == 1
    if is_float8 or value.is_complex() or value.is_quantized or value.is_nested or value.layout != torch.strided:
        raise TypeError(
            f"`{name}` must be a dense tensor of integers, bools or floats of 16 to 64 bits, got {value.type()}."
        )
    return value.detach()


def plain(tensor: Tensor) -> Tensor:
    """Without a subclass such as MONAI's `MetaTensor`, which would pass itself on to every result."""
    if type(tensor) in (Tensor, torch.nn.Parameter):
        return tensor
    # `as_subclass` breaks the graph. That is best where allowed, as some compiler back ends crash on a subclass.
    if torch.compiler.is_dynamo_compiling() and graph_must_stay_whole():
        return tensor
    # One that intercepts the dispatcher, as a tracer's does, has no memory of its own to view.
    return tensor.as_subclass(Tensor) if type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__ else tensor
