"""One epoch of validation or testing: a metric for each loader, which gets each image once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch

from epr_torch._inputs.slips.given import Memory
from epr_torch._state.metric import ExactMetric
from epr_torch.lightning._outputs import ALL_SKIPPED, SOME_SKIPPED, Pair
from epr_torch.lightning._padding import Padding, UnknownPaddingError, find_padding


class Epoch:
    """Its metrics are copies of `template`. They are no part of the model, so they stay out of its checkpoints."""

    def __init__(
        self, template: ExactMetric, name: str, loaders: Sequence[Sequence[Any]], device: torch.device
    ) -> None:
        self._template, self._name = template, name
        self._scored = self._skipped = 0
        # The template outlives the epoch, so with its memory in every copy, each warning comes once.
        self._memory = Memory.of(template)
        self.metrics = [template.clone().to(device) for _ in loaders]
        self._paddings: list[Padding | None] = [None] * len(loaders)
        for index, group in enumerate(loaders):
            vars(self.metrics[index])["_memory"] = self._memory
            with self._warning_of_unknown_padding():
                self._paddings[index] = find_padding(group)

    def add(self, pair: Pair | None, batch_idx: int, loader_idx: int) -> None:
        """Score a batch without the sampler's repeat, or skip it."""
        if pair is None:
            self._memory.warn_once("skipped", SOME_SKIPPED)
            self._skipped += 1
            # The other processes wait for this one's share, even if it stays empty.
            self.metrics[loader_idx].update([], [])
            return
        padding = self._paddings[loader_idx]
        if padding is not None and padding.batch_idx == batch_idx:
            with self._warning_of_unknown_padding():
                pair = padding.remove(*pair, self._template._options.spatial_dims)
        self.metrics[loader_idx].update(*pair)
        self._scored += 1

    def refuse_if_all_skipped(self, trainer: Any) -> None:
        """Every process calls this, and all raise or none does."""
        # The batches that a sanity check did not reach may yet be scored.
        unseen = trainer.sanity_checking and trainer.num_sanity_val_batches != trainer.num_val_batches
        counts = torch.tensor([self._scored + unseen, self._skipped], device=trainer.strategy.root_device)
        if self._template.sync_on_compute:
            counts = trainer.strategy.reduce(counts, reduce_op="sum")
        scored, skipped = counts.tolist()
        if skipped and not scored:
            raise TypeError(ALL_SKIPPED)

    @contextmanager
    def _warning_of_unknown_padding(self) -> Iterator[None]:
        try:
            yield
        except UnknownPaddingError as reason:
            message = (
                f"EPRCallback cannot count each image exactly once in `{self._name}`: {reason}. Evaluate on one "
                "process, or on a number of processes that divides the number of images."
            )
            self._memory.warn_once(str(reason), message)
