"""The private names of Lightning that have no public equal, each with the reason."""

from typing import Any


def running_loaders(trainer: Any) -> list[list[Any]]:
    """The loaders of the running evaluation, grouped by `dataloader_idx`. A group is read side by side."""
    # The public `trainer.val_dataloaders` still gives the loaders of `fit` during a later `validate`.
    combined = trainer._active_loop._combined_loader
    # A `CombinedLoader` does not show its mode.
    return [[loader] for loader in combined.flattened] if combined._mode == "sequential" else [combined.flattened]
