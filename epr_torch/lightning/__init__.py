"""A Lightning callback that logs EPR, or any of the other metrics, during validation and testing."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from importlib import import_module
from numbers import Integral
from typing import TYPE_CHECKING, Any

from torchmetrics import Metric

from epr_torch._state.metric import ExactMetric
from epr_torch.lightning._base import callback_base
from epr_torch.lightning._epoch import Tally, refuse_if_all_skipped
from epr_torch.lightning._loaders import running_loaders
from epr_torch.lightning._loggers import log_pictures
from epr_torch.lightning._outputs import Pair, checked, from_outputs
from epr_torch.lightning._scores import checked_class_names, deferred_scores
from epr_torch.metrics import ExtendedProbabilisticRand

__all__ = ["EPRCallback"]

if TYPE_CHECKING:
    from lightning.pytorch import Callback
else:
    Callback = callback_base()

_from_outputs = from_outputs  # released pickles name it


class EPRCallback(Callback):
    """Logs the mean EPR as `val/epr` and `test/epr`, with `/dataloader_idx_N` added if there are several loaders.

    `validation_step` and `test_step` return `{"preds": ..., "target": ...}`, or None to leave the batch out. An
    image that `DistributedSampler` repeats counts once. A metric's terms are logged too, as in `val/epr_rpp`.
    With `ClasswiseEPR(average="none")` it logs the macro score, and each class as `val/classwise_epr_NAME`.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        metric: Any metric of epr_torch, to log in place of EPR. The callback works on a reset copy.
        extract: For any other output, a function of `(outputs, batch)` that returns `(preds, target)`, or None to
            leave the batch out.
        name: What follows `val/` in the keys. None means the measure's own, such as "epr" or "voi". Each callback
            of a Trainer needs its own.
        class_names: The names of `ClasswiseEPR`'s classes, in the order of their labels. None means their numbers.
        log_worst: Draw this many of each epoch's worst images, as `plot.explain` does, beside the step's "images"
            if it returns them. They go to TensorBoard or Weights & Biases, or else under `trainer.log_dir`.
        metric_options: Without `metric`, the options of `ExtendedProbabilisticRand`, such as `ignore_index`.

    Example:
        >>> from epr_torch import AdjustedRand
        >>> callbacks = [  # for `Trainer(callbacks=callbacks)`
        ...     EPRCallback(ignore_index=255, log_worst=4),
        ...     EPRCallback(metric=AdjustedRand(ignore_index=0), name="fg_ari"),
        ...     EPRCallback(name="binary", threshold=0.0, extract=lambda logits, batch: (logits, batch["mask"])),
        ... ]
    """

    _template: ExactMetric
    _extract: Callable[[Any, Any], Pair | None] | None
    _name: str
    _tallies: list[Tally]
    # Pickles from before these options lack them.
    _class_names: tuple[str, ...] | None = None
    _log_worst = 0

    def __init__(
        self,
        *,
        metric: Metric | None = None,
        extract: Callable[[Any, Any], Pair | None] | None = None,
        name: str | None = None,
        class_names: Sequence[str] | None = None,
        log_worst: int = 0,
        **metric_options: Any,
    ) -> None:
        if extract is not None and not callable(extract):
            raise ValueError(f"`extract` must be a function of (outputs, batch), got {extract!r}.")
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"`name` must be a non-empty string, got {name!r}.")
        if isinstance(log_worst, bool) or not isinstance(log_worst, Integral) or log_worst < 0:
            raise ValueError(f"`log_worst` must be a number of images, or 0 for none, got {log_worst!r}.")
        if log_worst:
            import_module("epr_torch.plot")  # Without matplotlib, fail now and not after an epoch.
        self._template = _template(metric, metric_options)
        self._extract = extract
        self._name = name or self._template._names[0]
        self._class_names = checked_class_names(class_names, self._template, f"val/{self._name}")
        self._log_worst = int(log_worst)

    def __getstate__(self) -> dict[str, Any]:
        """Without the epoch, which holds the loaders, and whose classes a stored pickle must not name."""
        return vars(self) | {"_tallies": []}

    @property
    def state_key(self) -> str:
        return f"{type(self).__qualname__}{{'name': {self._name!r}}}"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if sum(isinstance(other, EPRCallback) and other._name == self._name for other in trainer.callbacks) > 1:
            raise ValueError(f"Two EPRCallbacks would both log `val/{self._name}`. Give each its own `name`.")

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._start(trainer, running_loaders(trainer))

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        if dataloader_idx is None and len(self._tallies) > 1:  # Loaders that are read side by side have no index.
            self._start(trainer, [[loader for tally in self._tallies for loader in tally.loaders]])
        tally = self._tallies[dataloader_idx or 0]
        is_first = not tally.metric.update_called
        extract = from_outputs if self._extract is None else self._extract
        photographs = outputs.get("images") if isinstance(outputs, Mapping) else None
        tally.add(checked(extract(outputs, batch)), photographs, batch_idx)
        if is_first:
            # Only here does Lightning know the loader. Keys logged later would share a row of its results table.
            self._log(trainer, pl_module, tally.metric)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        metric = self._tallies[0].metric
        if len(self._tallies) == 1 and not metric.update_called:
            # This process had no batch, but the others wait for its share.
            metric.update([], [])
            self._log(trainer, pl_module, metric)

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        tallies, self._tallies = self._tallies, []
        # No sooner: until here, a process without a batch has yet to join the others in `compute`.
        refuse_if_all_skipped(tallies, trainer)
        if trainer.sanity_checking or trainer.fast_dev_run:
            return
        for index, tally in enumerate(tallies):
            if tally.worst is not None:
                key, loader = self._key(trainer), f"/dataloader_idx_{index}" if len(tallies) > 1 else ""
                log_pictures(trainer, f"{key}_worst{loader}", tally.worst.pictures(trainer, key + loader))

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
    on_test_end = on_validation_end

    def _start(self, trainer: Any, groups: list[list[Any]]) -> None:
        self._tallies = [Tally(self._template, self._name, self._log_worst, group, trainer) for group in groups]

    def _key(self, trainer: Any) -> str:
        return f"{'test' if trainer.testing else 'val'}/{self._name}"

    def _log(self, trainer: Any, pl_module: Any, metric: ExactMetric) -> None:
        """Hand each of the metric's numbers to Lightning, which asks for them when the loader ends."""
        if not trainer.sanity_checking:
            key = self._key(trainer)
            for name, value in deferred_scores(metric, key, self._class_names).items():
                pl_module.log(name, value, prog_bar=name == key, metric_attribute=name)


def _template(metric: Metric | None, options: dict[str, Any]) -> ExactMetric:
    """The empty metric that each epoch copies."""
    if metric is None:
        return ExtendedProbabilisticRand(**options)
    if not isinstance(metric, ExactMetric):
        raise ValueError(
            f"`metric` must be an instance of one of epr_torch's metrics, such as `AdjustedRand()`, got "
            f"{metric!r}. Log any other with `self.log`."
        )
    if options:
        raise ValueError(f"`metric` has its own options. Pass {list(options)} to {type(metric).__name__} instead.")
    template = deepcopy(metric)
    template.reset()
    return template
