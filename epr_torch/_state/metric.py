"""The state that every metric keeps: exact sums over its images, and what they were measured with."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities.plot import plot_single_or_multi_val

from epr_torch._awps.rule import Rule
from epr_torch._backends.choice import capturing
from epr_torch._backends.contract import Request
from epr_torch._inputs.batch import Batch, read_batch
from epr_torch._inputs.slips.given import Memory
from epr_torch._inputs.tensors import Maps
from epr_torch._options import Options
from epr_torch._state import settings
from epr_torch._state.attributes import WithOptions
from epr_torch._state.guard import Guard
from epr_torch._torch import eager
from epr_torch._warnings import warn

_SUMS = ("total", "images")
_STATES = ("settings", *_SUMS)


class ExactMetric(WithOptions, Metric):
    """A metric whose state is a `total` of integers, and the number of its `images`.

    `settings` is a state, rather than an attribute, so that it goes wherever the sums go: into
    checkpoints, to other processes, and into `MetricCollection`'s search for metrics with equal states.

    Whatever reads or changes the state holds the lock of `_guard`, so that several threads can share one metric.
    """

    is_differentiable = False
    full_state_update = False

    total: Tensor
    images: Tensor
    settings: Tensor
    _guard: Guard
    # The Lightning callback sets a list here, to rank images without counting them again.
    _counted: list[tuple[Request, Tensor]] | None = None

    def __init__(self, measure: str, options: Options, shape: tuple[int, ...], /, **kwargs: Any) -> None:
        # A process without new images would answer from its cache while the others wait for it.
        kwargs.setdefault("compute_with_cache", False)
        super().__init__(**kwargs)
        self._add_guard()
        Rule.of(options).prepare()
        self._keep(options)
        self._described = settings.describe(measure, options)
        self._add_states(shape)

    @property
    @abstractmethod
    def _names(self) -> tuple[str, ...]:
        """The name of the score, and then those of the terms that `compute` gives with it."""

    @abstractmethod
    def _count(self, batch: Batch) -> tuple[Request, Tensor]:
        """The batch's request, and a row of what is counted in each image."""

    @abstractmethod
    def _sums(self, rows: Tensor) -> tuple[Tensor, Tensor | int]:
        """What these rows add to `total` and to `images`, on the metric's device."""

    def _add_guard(self) -> None:
        vars(self)["_guard"] = Guard()
        # torchmetrics has wrapped both, to count the updates. `torch.compile` would recompile for each count.
        for name in ("update", "compute"):
            vars(self)[name] = eager(self._all_or_nothing(getattr(self, name)))

    def _all_or_nothing(self, method: Callable[..., Any]) -> Callable[..., Any]:
        return self._guard.all_or_nothing(self, method)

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
        if not len(batch.preds):
            return
        request, rows = self._count(batch)
        self._add(*self._sums(rows))
        if self._counted is not None:
            self._counted.append((request, rows))

    def _add(self, total: Tensor, images: Tensor | int) -> None:
        # Never in place: the state may be an inference tensor, or be shared with another metric.
        # The states are plain attributes, so this spares the searches of `Module.__setattr__`.
        vars(self).update(total=self.total + total, images=self.images + images)

    @eager
    def forward(self, preds: Maps, target: Maps) -> Any:
        """Add a batch, and return its own mean."""
        # The base class resets the state before it calls `update`.
        return self._all_or_nothing(super().forward)(preds, target)

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot one result or a sequence of them (by default `compute()`). Returns the figure and axes."""
        return plot_single_or_multi_val(
            self.compute() if val is None else val,
            ax=ax,
            higher_is_better=self.higher_is_better,
            lower_bound=self.plot_lower_bound,
            upper_bound=self.plot_upper_bound,
            legend_name=self.plot_legend_name,
            name=type(self).__name__,
        )

    def merge_state(self, incoming_state: dict[str, Any] | Metric) -> None:
        """Add the images of another instance, or of its saved state, that has the same options."""
        state = incoming_state.metric_state if isinstance(incoming_state, Metric) else incoming_state
        if not isinstance(state, Mapping):
            raise ValueError(f"Expected a metric or its `metric_state`, got {type(state).__name__}.")
        with self._guard.lock:
            self._reduce_states(self._checked_sums(state))
            self._sums_changed()

    @eager
    def reset(self) -> None:
        """Forget all images."""
        self._all_or_nothing(super().reset)()

    @property
    def metric_state(self) -> dict[str, Any]:
        """The state's tensors by name."""
        with self._guard.lock:
            return super().metric_state

    def sync(self, *args: Any, **kwargs: Any) -> None:
        """Take the sums of all processes, until `unsync`."""
        with torch.inference_mode(False):  # in older PyTorch, gloo cannot gather into inference tensors
            self._all_or_nothing(super().sync)(*args, **kwargs)

    @contextmanager
    def sync_context(self, *args: Any, **kwargs: Any) -> Iterator[None]:
        """Hold the sums of all processes for a while. Other threads wait, as leaving would undo their updates."""
        with self._guard.lock, super().sync_context(*args, **kwargs):
            yield

    def __getstate__(self) -> dict[str, Any]:
        with self._guard.lock:
            return {name: value for name, value in super().__getstate__().items() if name != "_guard"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._add_guard()

    def set_dtype(self, dst_type: str | torch.dtype) -> "ExactMetric":
        """Do nothing: the state is exact integers, which a cast would destroy."""
        return self

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        # Leaves out `settings`: comparing them would make every `forward` wait for the device.
        self._add(incoming_state["total"], incoming_state["images"])

    def _apply(self, fn: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        with self._guard.lock:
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
        with self._guard.lock:
            return super().state_dict(*args, **kwargs)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        names = (*_STATES, "_share")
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
        for name in _STATES:
            if not isinstance(state.get(name), Tensor):
                raise ValueError(f"The metric state has no `{name}` tensor. Pass all of {list(_STATES)}.")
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
