"""What a loader's samplers tell about the samples in its batches."""

from collections.abc import Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from torch.utils.data import BatchSampler, DistributedSampler

# Lightning's samplers have a copy in each of its packages.
_KNOWN_PACKAGES = ("torch.", "lightning.", "lightning_fabric.")
_REPEATABLE = ("SequentialSampler", "DistributedSampler")


class Sample(NamedTuple):
    """Where to find an image: by its index in the data set, or else by its place in the epoch."""

    numbers: tuple[int, ...]
    words: tuple[str, ...] = ("sample",)
    process: tuple[int, ...] = ()
    """The rank, if the numbers may mean another image on another process."""

    def __str__(self) -> str:
        parts = [f"{word} {number}" for word, number in zip(self.words, self.numbers, strict=True)]
        return " ".join([*(f"process {rank}" for rank in self.process), *parts])


class Samples:
    """Names the images of one pass through loaders that are read side by side. Usually there is one loader."""

    def __init__(self, loaders: Sequence[Any], trainer: Any) -> None:
        self._loaders = loaders
        self._process = (trainer.global_rank,) if trainer.world_size > 1 else ()

    def of_batch(self, batch_idx: int, images: int) -> list[Sample]:
        """One for each image that the step made of a batch."""
        indices = self._indices[batch_idx] if batch_idx < len(self._indices) else []
        if len(indices) == images and all(isinstance(index, Integral) for index in indices):
            # Under any other sampler, each process may have a data set of its own.
            is_shared = isinstance(samplers_of(self._loaders[0])[0], DistributedSampler)
            return [Sample((int(index),), process=() if is_shared else self._process) for index in indices]
        return [Sample((batch_idx, i), ("batch", "image"), self._process) for i in range(images)]

    @cached_property
    def _indices(self) -> list[list[Any]]:
        """The indices of each batch, or [] if there is no telling. The pass must have begun.

        Only samplers that are known to repeat their order are asked. A random one would give another, and would
        also take numbers from the generator of the training.
        """
        loader, *others = self._loaders
        sampler, batches = samplers_of(loader)
        if (
            others
            or not getattr(loader, "in_order", True)
            or not (batches is None or type(batches) is BatchSampler)
        ):
            return []
        if order_of(sampler) == "DistributedSamplerWrapper":
            # Its own `__iter__` would draw again from the sampler that it wraps.
            sampler = [sampler.dataset[position] for position in DistributedSampler.__iter__(sampler)]
        if isinstance(sampler, (Sequence, np.ndarray)) or order_of(sampler) in _REPEATABLE:
            return list(BatchSampler(sampler, 1 if batches is None else batches.batch_size, drop_last=False))
        return []


def samplers_of(loader: Any) -> tuple[Any, Any]:
    """A loader's sampler and its batch sampler, or None for each that it lacks."""
    batches = getattr(loader, "batch_sampler", None)
    return getattr(batches, "sampler", getattr(loader, "sampler", None)), batches


def order_of(sampler: Any) -> str | None:
    """The name of PyTorch's or Lightning's sampler whose order this one keeps, or None if it has its own."""
    method = getattr(type(sampler), "__iter__", None)
    if method is None or not getattr(method, "__module__", "").startswith(_KNOWN_PACKAGES):
        return None
    return method.__qualname__.removesuffix(".__iter__")
