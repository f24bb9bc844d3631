"""Arrays, lists and tensor subclasses as plain tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from epr_torch import _torch
from epr_torch._inputs.labels import Images

Array = Tensor | np.ndarray
Maps = Array | Sequence[Array]


def as_images(name: str, value: Any) -> Images:
    """A tensor or a list of tensors, from tensors or NumPy arrays."""
    if isinstance(value, (list, tuple)):
        if isinstance(value, tuple) and any(item is None or isinstance(item, tuple) for item in value):
            raise TypeError(f"`{name}` must be a tensor or a list of images, got {what_to_pass(name, value)}")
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
        raise TypeError(f"`{name}` must be a tensor or a NumPy array, got {what_to_pass(name, value)}")
    value = plain(value)
    is_float8 = value.is_floating_point() and value.element_size() == 1
    if is_float8 or value.is_complex() or value.is_quantized or value.is_nested or value.layout != torch.strided:
        raise TypeError(
            f"`{name}` must be a dense tensor of integers, bools or floats of 16 to 64 bits, got {value.type()}."
        )
    return value.detach()


def what_to_pass(name: str, value: Any) -> str:
    """The end of a refusal: what came in place of a tensor, and how to get one from it."""
    kind = type(value).__name__
    wanted = "the labels or masks" if name.startswith("target") else "the logits, labels or masks"
    if type(value).__module__.startswith("PIL."):
        return f"a PIL image ({kind}). Convert it with `numpy.asarray`."
    if isinstance(value, Mapping) or is_dataclass(value):
        keys = list(value) if isinstance(value, Mapping) else [field.name for field in fields(value)]
        if {"size", "counts"} <= set(keys):
            return "a run-length encoding. Decode it first, as `COCO.annToMask` of pycocotools does."
        return f"a {kind} with the keys {keys}. Pass the entry that holds {wanted}."
    if value is None or (isinstance(value, list) and not value):
        return f"{value}. For an image without objects, pass an empty (0, H, W) stack: `torch.zeros((0, H, W))`."
    if isinstance(value, list) and all(isinstance(item, Mapping) and "segmentation" in item for item in value):
        if not hasattr(value[0]["segmentation"], "shape"):
            return "a list of COCO's annotations. Decode each with `COCO.annToMask`, and stack the masks."
        return 'a list of dicts. Stack their masks: `numpy.stack([m["segmentation"] for m in masks])`.'
    if isinstance(value, (list, tuple)):
        items = [str(tuple(item.shape)) if hasattr(item, "shape") else type(item).__name__ for item in value[:6]]
        more = ", ..." if len(value) > 6 else ""
        how = f"Of a model's whole output, pass the item that holds {wanted}."
        if len(set(items)) == 1:
            how = "Join them with numpy.stack or torch.stack."
        return f"a {kind} of [{', '.join(items)}{more}]. {how}"
    return f"{kind}. Convert it with `torch.as_tensor`."


def plain(tensor: Tensor) -> Tensor:
    """Without a subclass such as MONAI's `MetaTensor`, which would pass itself on to every result."""
    if type(tensor) in (Tensor, torch.nn.Parameter):
        return tensor
    # `as_subclass` breaks the graph. That is best where allowed, as some compiler back ends crash on a subclass.
    if torch.compiler.is_dynamo_compiling() and _torch.graph_must_stay_whole():
        return tensor
    # One that intercepts the dispatcher, as a tracer's does, has no memory of its own to view.
    return tensor.as_subclass(Tensor) if type(tensor).__torch_dispatch__ is Tensor.__torch_dispatch__ else tensor
