"""A Lightning callback that logs EPR during validation and testing."""

import warnings
from collections.abc import Callable, Mapping
from importlib import import_module
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from torchmetrics import Metric
from torchmetrics.metric import CompositionalMetric

from epr_torch._inputs.tensors import Maps
from epr_torch.lightning._padding import Padding, UnknownPaddingError, find_padding
from epr_torch.metrics import ExtendedProbabilisticRand

__all__ = ["EPRCallback"]


def _callback_base() -> type:
    """A `Callback` of every installed Lightning package, since each Trainer knows only its own."""
    bases = []
    for name in ("lightning.pytorch", "pytorch_lightning"):
        try:
            bases.append(import_module(name).Callback)
        except ModuleNotFoundError as error:
            if error.name not in (name, name.partition(".")[0]):
                raise  # it is installed, but lacks something
    if not bases:
        raise ModuleNotFoundError(
            "epr_torch.lightning needs Lightning, the extra epr-torch[lightning]: run `pip install lightning`."
        )
    return type("Callback", tuple(bases), {})


if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    Callback = _callback_base()


class EPRCallback(Callback):
    """Logs the mean EPR as `val/epr` and `test/epr`, with `/dataloader_idx_N` added if there are several loaders.

    `validation_step` and `test_step` return `{"preds": ..., "target": ...}`, which are the arguments of
    `ExtendedProbabilisticRand.update`. An image that `DistributedSampler` repeats counts once.

    Args:
        extract: for any other output, a function of `(outputs, batch)` that returns `(preds, target)`.
        name: what stands for "epr" in the keys. Each callback of a Trainer needs its own.
        metric_options: the options of `ExtendedProbabilisticRand`. With `return_terms=True` it also logs
            `val/epr_rpp`, `val/epr_rmm` and `val/epr_rpm`.

    Example:
        >>> callback = EPRCallback(ignore_index=255, extract=lambda logits, batch: (logits, batch["mask"]))
    """

    def __init__(
        self,
        *,
        extract: Callable[[Any, Any], tuple[Maps, Maps]] | None = None,
        name: str = "epr",
        **metric_options: Any,
    ) -> None:
        if extract is not None and not callable(extract):
            raise ValueError(f"`extract` must be a function of (outputs, batch), got {extract!r}.")
        if not isinstance(name, str) or not name:
            raise ValueError(f"`name` must be a non-empty string, got {name!r}.")
        self._extract = _from_outputs if extract is None else extract
        self._name = name
        self._template = ExtendedProbabilisticRand(**metric_options)
        # One metric for each loader. They are no part of the model, so they stay out of its checkpoints.
        self._metrics: list[Metric] = []
        self._paddings: list[Padding | None] = []

    @property
    def state_key(self) -> str:
        return self._generate_state_key(name=self._name)

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if sum(isinstance(other, EPRCallback) and other._name == self._name for other in trainer.callbacks) > 1:
            raise ValueError(f"Two EPRCallbacks would both log `val/{self._name}`. Give each its own `name`.")

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        # The public `trainer.val_dataloaders` still gives the loaders of `fit` during a later `validate`.
        loaders = trainer._active_loop._combined_loader
        groups = (
            [[loader] for loader in loaders.flattened] if loaders._mode == "sequential" else [loaders.flattened]
        )
        self._metrics = [self._template.clone().to(pl_module.device) for _ in groups]
        self._paddings = [None] * len(groups)
        for index, group in enumerate(groups):
            try:
                self._paddings[index] = find_padding(group)
            except UnknownPaddingError as reason:
                self._warn(reason)

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        pair = self._extract(outputs, batch)
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise TypeError(
                f"`extract` must return (preds, target), got {_describe(pair)}. For example: "
                "`EPRCallback(extract=lambda outputs, batch: (outputs, batch[1]))`."
            )
        padding = self._paddings[dataloader_idx]
        if padding is not None and padding.batch_idx == batch_idx:
            try:
                pair = padding.remove(*pair)
            except UnknownPaddingError as reason:
                self._warn(reason)
        self._metrics[dataloader_idx].update(*pair)
        # Only here does Lightning know the loader. Keys logged later would share a row of its results table.
        self._log(trainer, pl_module, self._metrics[dataloader_idx])

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if len(self._metrics) == 1 and not self._metrics[0].update_called:
            # This process had no batch, but the others wait for its share.
            self._metrics[0].update([], [])
            self._log(trainer, pl_module, self._metrics[0])

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    def _log(self, trainer: Any, pl_module: Any, metric: Metric) -> None:
        """Hand the metric to Lightning, which computes it when the loader ends."""
        if trainer.sanity_checking:
            return
        key = f"{'test' if trainer.testing else 'val'}/{self._name}"
        values = {key: metric}
        if self._template._return_terms:
            values = {
                key if term == "epr" else f"{key}_{term}": CompositionalMetric(itemgetter(term), metric, None)
                for term in self._template._measure.names
            }
        for name, value in values.items():
            pl_module.log(name, value.to(metric.device), prog_bar=name == key, metric_attribute=name)

    def _warn(self, reason: Exception) -> None:
        warnings.warn(
            f"EPRCallback cannot count each image exactly once in `{self._name}`: {reason}. Evaluate on one "
            "process, or on a number of processes that divides the number of images.",
            stacklevel=2,
        )


def _from_outputs(outputs: Any, batch: Any) -> tuple[Maps, Maps]:
    if not isinstance(outputs, Mapping) or "preds" not in outputs or "target" not in outputs:
        raise TypeError(
            f"EPRCallback cannot read the step's output, which is {_describe(outputs)}. End `validation_step` "
            'and `test_step` with `return {"preds": logits, "target": target}`, or say where to find the two: '
            "`EPRCallback(extract=lambda outputs, batch: (outputs, batch[1]))`."
        )
    return outputs["preds"], outputs["target"]


def _describe(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"a dict with the keys {list(value)}"
    if isinstance(value, (tuple, list)):
        return f"a {type(value).__name__} of length {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
