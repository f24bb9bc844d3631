"""From a checked batch to the request that a back end counts."""

from collections.abc import Callable

import torch
from torch import Tensor

from epr_torch._awps.rule import RegionSums
from epr_torch._backends import portable
from epr_torch._backends.choice import run
from epr_torch._backends.contract import ClassScores, Request
from epr_torch._inputs.batch import Batch
from epr_torch._inputs.labels import Images
from epr_torch._inputs.values import nan_refusal
from epr_torch._measures.upsampling import upsampled_labels
from epr_torch._options import Options


def request_for(batch: Batch, options: Options) -> Request:
    """A batch of at least one image, with its class scores turned into labels."""
    request, nan = request_and_nan(batch, options)
    if nan:
        raise nan_refusal("preds")
    return request


def request_and_nan(batch: Batch, options: Options) -> tuple[Request, Tensor | None]:
    """The same, for a caller that reads the flag for NaN later, when it waits for the device anyway."""
    preds, target = batch.preds, batch.target
    labels: Images
    if isinstance(preds, Tensor) and not (options.upsample and preds.shape[-3:] != target[0].shape[-3:]):
        labels, nan = _labels(preds, options)
    else:
        images, nan = _image_by_image(batch, options)
        labels = torch.stack(images) if isinstance(preds, Tensor) else images
    return Request(labels, target, options), nan


def count_rows(count: Callable[[Request], Tensor], columns: int, batch: Batch, options: Options) -> Tensor:
    """An int64 row of each image, for an empty batch too."""
    if not len(batch.preds):
        return torch.zeros(0, columns, dtype=torch.int64, device=batch.device)
    return count(request_for(batch, options))


def region_sums(target: Images, options: Options) -> list[RegionSums]:
    """Each image's regions, for annotations that have no prediction beside them."""
    return run(portable.region_sums, Request([], target, options)) if len(target) else []


def to_device(rows: object, device: torch.device) -> Tensor:
    """Integers from the host. CUDA takes its copy of them at once, so it need not be waited for."""
    return torch.as_tensor(rows, dtype=torch.int64, device="cpu").to(device, non_blocking=device.type == "cuda")


def _labels(preds: Tensor, options: Options) -> tuple[Tensor, Tensor | None]:
    return (
        run(portable.predict_labels, ClassScores(preds, options)) if preds.is_floating_point() else (preds, None)
    )


def _image_by_image(batch: Batch, options: Options) -> tuple[list[Tensor], Tensor | None]:
    """Each image's labels, and one flag for NaN, so that a list of any length is waited for once."""
    images, flags = [], []
    scratch = torch.empty(0, dtype=torch.uint8, device=batch.device)
    for preds, annotations in zip(batch.preds, batch.target, strict=True):
        if preds.shape[-3:] == annotations.shape[-3:]:
            labels, nan = _labels(preds[None], options)
        else:
            labels, nan = upsampled_labels(preds, annotations.shape[-options.spatial_dims :], scratch, options)
        images.append(labels[0])
        flags += [] if nan is None else [nan]
    return images, torch.stack(flags).any() if flags else None
