"""The loaders that a Trainer is reading. This is the only place that uses private names of Lightning."""

from typing import Any

from epr_torch.lightning._base import installed_packages


def running_loaders(trainer: Any) -> list[list[Any]]:
    """The loaders of the running evaluation, grouped by `dataloader_idx`. A group is read side by side."""
    given = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
    loaders = installed_packages()[0].utilities.CombinedLoader(given).flattened
    try:  # No public name gives the mode before the first batch.
        is_sequential = trainer._active_loop._combined_loader._mode == "sequential"
    except AttributeError:
        is_sequential = True  # That is Lightning's default, and the callback notices at the first batch if not.
    return [[loader] for loader in loaders] if is_sequential else [loaders]
