"""Hands a checked batch to a back end."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

from epr_torch._awps.rule import RegionSums
from epr_torch._backends.choice import run
from epr_torch._backends.contract import Backend
from epr_torch._inputs.batch import Batch
from epr_torch._inputs.labels import Images
from epr_torch._inputs.values import nan_refusal
from epr_torch._measures.upsampling import upsampled_labels
from epr_torch._options import Options

T = TypeVar("T")

# Takes a back end that is bound to the annotations, and each image's predicted labels.
Count = Callable[[Backend, Images, Options], T]


def count(what: Count[T], batch: Batch, options: Options) -> T:
    """Apply `what` to a batch of at least one image."""

    def work(kernels: type[Backend]) -> T:
        labels = _predicted_labels(kernels, batch, options)
        return what(kernels(batch.target, options.ignore_index), labels, options)

    return run(work, options.backend, batch.device)


def count_rows(what: Count[Tensor], columns: int, batch: Batch, options: Options) -> Tensor:
    """The same for an int64 row of each image, and for an empty batch too."""
    if not len(batch.preds):
        return torch.zeros(0, columns, dtype=torch.int64, device=batch.device)
    return count(what, batch, options)


def region_sums(target: Images, options: Options) -> list[RegionSums]:
    """Each image's regions, for annotations that have no prediction beside them."""

    def work(kernels: type[Backend]) -> list[RegionSums]:
        backend = kernels(target, options.ignore_index)
        return [backend.region_sums(image, options.regions == "connected") for image in range(len(target))]

    return run(work, options.backend, target[0].device) if len(target) else []


def _predicted_labels(kernels: type[Backend], batch: Batch, options: Options) -> Images:
    preds = batch.preds
    found_nan: list[Tensor] = []

    def labels(images: Tensor) -> Tensor:
        if not images.is_floating_point():
            return images
        found, nan = kernels.labels(images, options.threshold, options.validate_args)
        if nan is not None:
            # Upsampling comes here for every group of classes, and a flag kept from each would fragment the heap.
            found_nan.append(nan.logical_or(found_nan.pop()) if options.upsample and found_nan else nan)
        return found

    def labels_of_one(image: Tensor, annotations: Tensor, scratch: Tensor) -> Tensor:
        if image.shape[-3:] == annotations.shape[-3:]:
            return labels(image[None])[0]
        return upsampled_labels(labels, image, annotations.shape[-options.spatial_dims :], scratch)

    result: Images
    if isinstance(preds, Tensor) and not (options.upsample and preds.shape[-3:] != batch.target[0].shape[-3:]):
        result = labels(preds)
    else:
        scratch = torch.empty(0, dtype=torch.uint8, device=batch.device)
        result = [labels_of_one(image, own, scratch) for image, own in zip(preds, batch.target, strict=True)]
        result = torch.stack(result) if isinstance(preds, Tensor) else result
    # One wait, however long a list is.
    if found_nan and (torch.stack(found_nan).any() if len(found_nan) > 1 else found_nan[0]):
        raise nan_refusal("preds")
    return result
