"""A Lightning callback that logs EPR, or any of the other metrics, during validation and testing."""

from collections.abc import Callable
from copy import deepcopy
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from torchmetrics import Metric
from torchmetrics.metric import CompositionalMetric

from epr_torch._state.metric import ExactMetric
from epr_torch.lightning._base import callback_base
from epr_torch.lightning._epoch import Epoch
from epr_torch.lightning._outputs import Pair, checked, from_outputs
from epr_torch.lightning._private import running_loaders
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

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        metric: Any metric of epr_torch, to log in place of EPR. The callback works on a reset copy.
        extract: For any other output, a function of `(outputs, batch)` that returns `(preds, target)`, or None to
            leave the batch out.
        name: What follows `val/` in the keys. None means the measure's own, such as "epr" or "voi". Each callback
            of a Trainer needs its own.
        metric_options: Without `metric`, the options of `ExtendedProbabilisticRand`, such as `ignore_index`.

    Example:
        >>> from epr_torch import AdjustedRand
        >>> callbacks = [  # for `Trainer(callbacks=callbacks)`
        ...     EPRCallback(ignore_index=255),
        ...     EPRCallback(metric=AdjustedRand(ignore_index=0), name="fg_ari"),
        ...     EPRCallback(name="binary", threshold=0.0, extract=lambda logits, batch: (logits, batch["mask"])),
        ... ]
    """

    _epoch: Epoch

    def __init__(
        self,
        *,
        metric: Metric | None = None,
        extract: Callable[[Any, Any], Pair | None] | None = None,
        name: str | None = None,
        **metric_options: Any,
    ) -> None:
        if extract is not None and not callable(extract):
            raise ValueError(f"`extract` must be a function of (outputs, batch), got {extract!r}.")
        if name is not None and not (isinstance(name, str) and name):
            raise ValueError(f"`name` must be a non-empty string, got {name!r}.")
        self._template = _template(metric, metric_options)
        self._extract = extract
        self._name = name or self._template._names[0]

    @property
    def state_key(self) -> str:
        return f"{type(self).__qualname__}{{'name': {self._name!r}}}"

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        if sum(isinstance(other, EPRCallback) and other._name == self._name for other in trainer.callbacks) > 1:
            raise ValueError(f"Two EPRCallbacks would both log `val/{self._name}`. Give each its own `name`.")

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._epoch = Epoch(self._template, self._name, running_loaders(trainer), pl_module.device)

    def on_validation_batch_end(
        self, trainer: Any, pl_module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        extract = from_outputs if self._extract is None else self._extract
        self._epoch.add(checked(extract(outputs, batch)), batch_idx, dataloader_idx)
        # Only here does Lightning know the loader. Keys logged later would share a row of its results table.
        self._log(trainer, pl_module, self._epoch.metrics[dataloader_idx])

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        metrics = self._epoch.metrics
        if len(metrics) == 1 and not metrics[0].update_called:
            # This process had no batch, but the others wait for its share.
            metrics[0].update([], [])
            self._log(trainer, pl_module, metrics[0])

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        # No sooner: until here, a process without a batch has yet to join the others in `compute`.
        self._epoch.refuse_if_all_skipped(trainer)
        del self._epoch  # so that pickles do not name its class

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
    on_test_end = on_validation_end

    def _log(self, trainer: Any, pl_module: Any, metric: Metric) -> None:
        """Hand the metric to Lightning, which computes it when the loader ends."""
        if trainer.sanity_checking:
            return
        key = f"{'test' if trainer.testing else 'val'}/{self._name}"
        score, *terms = self._template._names
        keys = {score: key} | {term: f"{key}_{term}" for term in terms}
        for term, name in keys.items():
            value = CompositionalMetric(itemgetter(term), metric, None) if terms else metric
            pl_module.log(name, value.to(metric.device), prog_bar=name == key, metric_attribute=name)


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
    vars(template).pop("_memory", None)
    return template
