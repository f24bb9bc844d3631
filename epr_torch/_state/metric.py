"""The state that every metric keeps: an exact sum of per-image scores, and what they were measured with."""

import re
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from threading import RLock
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric

from epr_torch._awps.rule import Rule
from epr_torch._backends.choice import capturing
from epr_torch._inputs.batch import read_batch
from epr_torch._inputs.slips.given import Memory
from epr_torch._inputs.tensors import Maps
from epr_torch._measures.catalogue import Measure
from epr_torch._measures.counting import count_rows
from epr_torch._measures.fixed_point import mean
from epr_torch._options import Options
from epr_torch._state import settings
from epr_torch._state.attributes import WithOptions
from epr_torch._torch import eager
from epr_torch._warnings import warn

_SUMS = ("total", "images")


class MeanOverImages(WithOptions, Metric):
    """A metric whose value is the mean of one score per image.

    `settings` is a state, rather than an attribute, so that it goes wherever the sums go: into
    checkpoints, to other processes, and into `MetricCollection`'s search for metrics with equal states.

    Whatever reads or changes the state holds `_lock`, so that several threads can share one metric.
    """

    is_differentiable = False
    full_state_update = False

    total: Tensor
    images: Tensor
    settings: Tensor
    _lock: RLock

    def __init__(self, measure: str, options: Options, /, **kwargs: Any) -> None:
        if "reduction" in kwargs:
            function = re.sub("(?<=.)(?=[A-Z])", "_", self._public_class().__name__).lower()
            raise ValueError(
                "A metric keeps only the mean over its images, so it takes no `reduction`. For a score per image, "
                f'call `epr_torch.functional.{function}(preds, target, reduction="none")`.'
            )
        if "num_classes" in kwargs:
            raise ValueError("These scores need no number of classes. Leave `num_classes` out.")
        vars(self)["_lock"] = RLock()
        # A process without new images would answer from its cache while the others wait for it.
        kwargs.setdefault("compute_with_cache", False)
        super().__init__(**kwargs)
        Rule.of(options).prepare()
        self._keep(options)
        self._described = settings.describe(measure, options)
        self._add_states((len(self._measure.names),) if options.return_terms else ())

    @property
    @abstractmethod
    def _measure(self) -> Measure:
        """What is averaged. It is not stored, so that pickles do not name it."""

    def _add_states(self, shape: tuple[int, ...], device: torch.device | None = None) -> None:
        # `settings` comes first, because older torchmetrics groups metrics by their first state alone.
        self.add_state("settings", settings.encode(self._described).to(device=device), settings.agreed)
        self.add_state("total", torch.zeros(shape, dtype=torch.int64, device=device), "sum")
        self.add_state("images", torch.zeros((), dtype=torch.int64, device=device), "sum")

    def update(self, preds: Maps, target: Maps) -> None:
        """Add a batch. One that is refused leaves the state as it was."""
        if capturing(self.total.device):
            raise RuntimeError(
                "A metric's update cannot be captured in a CUDA graph: replaying it would not add to the state. "
                "Call it on the graph's outputs after each replay, or capture the function of "
                "`epr_torch.functional` that gives the same score."
            )
        batch = read_batch(preds, target, self._options, Memory.of(self))
        sums = (
            count_rows(self._measure.rows, len(self._measure.names) + 1, batch, self._options)
            .sum(0)
            .to(self.total.device)
        )
        # Never in place: the state may be an inference tensor, or be shared with another metric.
        total = self.total + (sums[:-1] if self.total.ndim else sums[0])
        # The states are plain attributes, so this spares the searches of `Module.__setattr__`.
        vars(self).update(total=total, images=self.images + sums[-1])

    def compute(self) -> Any:
        """The mean over all images that have a score, or NaN if none has. With `return_terms`, a dict of means."""
        means = self._measure.finish(mean(self.total, self.images))
        return dict(zip(self._measure.names, means, strict=True)) if self._options.return_terms else means

    @eager
    def forward(self, preds: Maps, target: Maps) -> Any:
        """Add a batch, and return its own mean."""
        # The base class resets the state before it calls `update`.
        return self._all_or_nothing(super().forward)(preds, target)

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one result or a sequence of them (by default `compute()`). Returns the figure and axes."""
        return self._plot(val, ax)

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        """Add the images of another instance, or of its saved state, that has the same options."""
        state = incoming_state.metric_state if isinstance(incoming_state, Metric) else incoming_state
        if not isinstance(state, Mapping):
            raise ValueError(f"Expected a metric or its `metric_state`, got {type(state).__name__}.")
        with self._lock:
            self._reduce_states(self._checked_sums(state))
            self._sums_changed()

    @eager
    def reset(self) -> None:
        """Forget all images."""
        with self._lock:
            super().reset()

    @property
    def metric_state(self) -> dict[str, Any]:
        """The state's tensors by name."""
        with self._lock:
            return super().metric_state

    @contextmanager
    def sync_context(self, *args: Any, **kwargs: Any) -> Iterator[None]:
        """Hold the sums of all processes for a while. Other threads wait, as leaving would undo their updates."""
        with self._lock, super().sync_context(*args, **kwargs):
            yield

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return {name: value for name, value in super().__getstate__().items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self)["_lock"] = RLock()
        super().__setstate__(state)

    def set_dtype(self, dst_type: str | torch.dtype) -> "MeanOverImages":
        """Do nothing: the state is exact integers, which a cast would destroy."""
        return self

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        # Leaves out `settings`: comparing them would make every `forward` wait for the device.
        self.total = self.total + incoming_state["total"]
        self.images = self.images + incoming_state["images"]

    # The base class's wrappers count the updates, and `torch.compile` would recompile for each count.
    def _wrap_update(self, update: Callable[..., Any]) -> Callable[..., Any]:
        return eager(self._all_or_nothing(super()._wrap_update(update)))

    def _wrap_compute(self, compute: Callable[..., Any]) -> Callable[..., Any]:
        return eager(self._all_or_nothing(super()._wrap_compute(compute)))

    def _sync_dist(self, *args: Any, **kwargs: Any) -> None:
        with torch.inference_mode(False):  # in older PyTorch, gloo cannot gather into inference tensors
            self._all_or_nothing(super()._sync_dist)(*args, **kwargs)

    def _all_or_nothing(self, method: Callable[..., Any]) -> Callable[..., Any]:
        """`method` under the lock. If it raises, the metric is as it was."""

        @wraps(method)
        def guarded(*args: Any, **kwargs: Any) -> Any:
            with self._lock:
                before = self.__dict__.copy()
                try:
                    return method(*args, **kwargs)
                except BaseException:
                    self.__dict__.update(before)
                    raise

        return guarded

    def _apply(self, fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            self._computed = None  # a cast to half precision would round it
            was_meta, persistent = self.total.is_meta, self._persistent["total"]
            super()._apply(fn, *args, **kwargs)
            if was_meta:  # `to_empty` leaves garbage, in the defaults too
                self._add_states(self.total.shape, self.total.device)
                self.persistent(persistent)
        return self

    def _process(self) -> tuple[int, int]:
        """This process's rank among those that share the work, and their number."""
        if self.sync_on_compute and dist.is_available() and dist.is_initialized():
            return dist.get_rank(self.process_group), dist.get_world_size(self.process_group)
        return 0, 1

    @property
    def _share(self) -> Tensor:
        """Whose images the sums hold. An attribute, since PyTorch's checkpoint tools look up each saved key."""
        return torch.tensor((0, 1) if self._is_synced else self._process(), device=self.total.device)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._persistent["total"]:
            destination[prefix + "_share"] = self._share

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """The state, if `persistent(True)` has asked for it."""
        with self._lock:
            return super().state_dict(*args, **kwargs)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        names = (*self._defaults, "_share")
        stored = {name: state_dict.pop(prefix + name) for name in names if prefix + name in state_dict}
        if stored:
            try:
                self._all_or_nothing(self._restore)(stored)
            except ValueError as error:
                error_messages = args[-1]
                error_messages.append(f"{prefix.rstrip('.') or type(self).__name__}: {error}")
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _restore(self, state: Mapping[str, Any]) -> None:
        sums = self._checked_sums(state)
        rank, size = self._process()
        saved_rank, saved_size = _checked(state, "_share", (2,)).tolist() if "_share" in state else (rank, size)
        if saved_size > 1 and (saved_rank, saved_size) != (rank, size) and sums["images"] > 0:
            warn(
                f"The saved state of {type(self).__name__} holds only the images of process {saved_rank} of "
                f"{saved_size}, so its score lacks the others until `reset()`. To keep them all, take the "
                "state_dict inside `with metric.sync_context():` on every process.",
                UserWarning,
            )
        # All processes usually load one checkpoint, whose images must still count once.
        mine = saved_rank % size == rank
        self.total, self.images = sums["total"] * mine, sums["images"] * mine
        self._sums_changed()

    def _checked_sums(self, state: Mapping[str, Any]) -> dict[str, Tensor]:
        """Another instance's sums on this one's device, if the two can be mixed."""
        for name in self._defaults:
            if not isinstance(state.get(name), Tensor):
                raise ValueError(f"The metric state has no `{name}` tensor. Pass all of {list(self._defaults)}.")
        settings.require_same(self.settings, state["settings"])
        return {name: _checked(state, name, getattr(self, name).shape).to(self.total.device) for name in _SUMS}

    def _sums_changed(self) -> None:
        self._computed = None
        if self.images > 0:
            self._update_count = max(self._update_count, 1)  # or `compute` warns that it has seen nothing


def _checked(state: Mapping[str, Tensor], name: str, shape: tuple[int, ...]) -> Tensor:
    value = state[name]
    if value.dtype != torch.int64 or value.shape != shape:
        raise ValueError(
            f"The metric state's `{name}` must be int64 of shape {tuple(shape)}, got {value.dtype} of shape "
            f"{tuple(value.shape)}. Do not cast or average it with a model's weights."
        )
    return value
