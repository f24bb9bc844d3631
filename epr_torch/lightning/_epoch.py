"""One epoch of validation or testing: a metric for each loader, which gets each image once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import torch

from epr_torch._inputs.slips.given import Memory
from epr_torch._state.metric import ExactMetric
from epr_torch.lightning._outputs import ALL_SKIPPED, SOME_SKIPPED, Pair
from epr_torch.lightning._padding import Padding, UnknownPaddingError, find_padding
from epr_torch.lightning._samplers import Samples
from epr_torch.lightning._worst import Worst


class Tally:
    """What one `dataloader_idx` has given so far.

    Its metric is a copy of `template`. That is no part of the model, so it stays out of its checkpoints.
    """

    def __init__(
        self, template: ExactMetric, name: str, log_worst: int, loaders: Sequence[Any], trainer: Any
    ) -> None:
        self.loaders, self._name = loaders, name
        self.scored = self.skipped = 0
        self.metric = deepcopy(template).to(trainer.lightning_module.device)
        # The template outlives the epoch, so with its memory in every copy, each warning comes once.
        self._memory = vars(self.metric)["_memory"] = Memory.of(template)
        self.worst = Worst(log_worst, template) if log_worst else None
        self.metric._counted = [] if log_worst else None
        self._samples = Samples(loaders, trainer)
        self._padding: Padding | None = None
        with self._warning_of_unknown_padding():
            self._padding = find_padding(loaders)

    def add(self, pair: Pair | None, photographs: Any, batch_idx: int) -> None:
        """Score a batch without the sampler's repeat, or skip it."""
        if pair is None:
            self._memory.warn_once("skipped", SOME_SKIPPED)
            self.skipped += 1
            # The other processes wait for this one's share, even if it stays empty.
            self.metric.update([], [])
            return
        repeats = 0
        if self._padding is not None and self._padding.batch_idx == batch_idx:
            with self._warning_of_unknown_padding():
                pair, repeats = self._padding.remove(*pair, self.metric._options.spatial_dims), 1
        self.metric.update(*pair)
        self.scored += 1
        while self.worst is not None and self.metric._counted:
            batch, rows = self.metric._counted.pop()
            self.worst.add(batch, rows, self._samples.of_batch(batch_idx, len(rows) + repeats), photographs)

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


def refuse_if_all_skipped(tallies: Sequence[Tally], trainer: Any) -> None:
    """Every process calls this, and all raise or none does."""
    # The batches that a sanity check did not reach may yet be scored.
    unseen = trainer.sanity_checking and trainer.num_sanity_val_batches != trainer.num_val_batches
    own = sum(tally.scored for tally in tallies) + unseen, sum(tally.skipped for tally in tallies)
    counts = torch.tensor(own, device=trainer.strategy.root_device)
    if tallies[0].metric.sync_on_compute:
        counts = trainer.strategy.reduce(counts, reduce_op="sum")
    scored, skipped = counts.tolist()
    if skipped and not scored:
        raise TypeError(ALL_SKIPPED)
