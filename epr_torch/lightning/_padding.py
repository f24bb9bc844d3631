"""Finds the sample that `DistributedSampler` repeats so that every process gets the same number."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch.utils.data import BatchSampler, DistributedSampler

from epr_torch._inputs.tensors import Maps, as_images
from epr_torch.lightning._samplers import order_of, samplers_of


class UnknownPaddingError(Exception):
    """Images are repeated or left out, and there is no telling which."""


class Padding(NamedTuple):
    """The batch whose last sample is a repeat. A process never has more than one. Stored pickles name this."""

    batch_idx: int
    batch_size: int

    def remove(self, preds: Maps, target: Maps, spatial_dims: int) -> tuple[Maps, Maps]:
        """That batch's predictions and targets without the repeat."""
        if self.batch_size == 1:
            return [], []
        maps, annotations = as_images("preds", preds), as_images("target", target)
        images = 1 if getattr(maps, "ndim", None) == spatial_dims else len(maps)
        if images != self.batch_size:
            raise UnknownPaddingError(
                f"the sampler repeated one of a batch's {self.batch_size} samples, but the step gave {images} "
                "predictions for them"
            )
        return maps[:-1], annotations[:-1]


def find_padding(loaders: Sequence[Any]) -> Padding | None:
    """This process's repeat, if it has one, in loaders that are read side by side. Usually there is one loader."""
    for loader in loaders:
        sampler, batches = samplers_of(loader)
        if not isinstance(sampler, DistributedSampler):
            continue
        samples = len(sampler.dataset)  # type: ignore[arg-type]
        if sampler.total_size == samples:
            continue
        name = type(sampler).__name__
        if order_of(sampler) not in ("DistributedSampler", "DistributedSamplerWrapper"):  # These pad at the end.
            raise UnknownPaddingError(f"{name} draws {sampler.total_size} of {samples} samples in its own order")
        if sampler.drop_last:
            raise UnknownPaddingError(f"{name} has drop_last=True, which leaves samples out")
        if len(loaders) > 1:
            raise UnknownPaddingError(f"{name} repeats samples, and a CombinedLoader mixes the batches")
        if batches is not None and type(batches) is not BatchSampler:
            raise UnknownPaddingError(
                f"{name} repeats samples, and {type(batches).__name__} batches them its own way"
            )
        if not getattr(loader, "in_order", True):
            raise UnknownPaddingError(f"{name} repeats samples, and the loader has in_order=False")
        last = len(sampler) - 1
        if last * sampler.num_replicas + sampler.rank >= samples:
            batch_idx, position = divmod(last, 1 if batches is None else batches.batch_size)
            return Padding(batch_idx, position + 1)
    return None
