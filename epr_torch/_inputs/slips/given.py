"""What a check is given: the input, and what is remembered of earlier input."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from epr_torch._inputs.annotations import as_annotations
from epr_torch._inputs.contents import Contents
from epr_torch._inputs.labels import Images, image_shapes, tensors_of
from epr_torch._options import Options
from epr_torch._warnings import warn

# The command line checks each file, each image once its files are label maps, and at last the whole run.
Where = Literal["metric", "loss", "file", "image", "run"]


@dataclass
class Memory:
    """What a module, or a run of the command line, keeps between batches. Stored pickles name this."""

    warned: set[str] = field(default_factory=set)
    batches: Counter[Any] = field(default_factory=Counter)
    """How many came of each kind."""
    routine: Any = None
    """The form of the label maps that need no more checks."""
    labels: set[int] = field(default_factory=set)
    """Of the targets, without the ignored ones."""
    any_ignored: bool = False
    above: dict[str, set[bool]] = field(default_factory=dict)
    """For each threshold among the flags, whether values were above it."""

    @classmethod
    def of(cls, module: torch.nn.Module) -> "Memory":
        """A module's memory, which is made on first use, since older pickles have none."""
        return vars(module).get("_memory") or vars(module).setdefault("_memory", cls())

    def warn_once(self, kind: str, message: str) -> None:
        """Give an `InputWarning`, unless one of this kind has been given."""
        if kind not in self.warned:
            warn(message)
            self.warned.add(kind)

    def is_routine(self, preds: Tensor, target: Tensor) -> bool:
        """Whether a batch is two tensors of label maps, just like some that had nothing left to check."""
        return self.routine is not None and self.routine == (_form(preds), _form(target))

    def settle(self, given: "Given") -> None:
        """Note a batch that has nothing left to check, if it is plain label maps that are scored as they are."""
        preds, target, options = given.preds, given.target, given.options
        if isinstance(preds, list) or isinstance(target, list) or options.input_format == "objects":
            return
        are_integers = not any(side.is_floating_point() or side.dtype == torch.bool for side in (preds, target))
        if are_integers and options.threshold is None and preds.ndim == target.ndim == options.spatial_dims + 1:
            self.routine = _form(preds), _form(target)

    def count(self, given: "Given") -> int:
        """The batch's number among those of its kind, from 1. Other dtypes, or a first stack, count anew."""
        kind = tensors_of(given.preds)[0].dtype, tensors_of(given.target)[0].dtype, given.has_stacks
        self.batches[kind] += 1
        return self.batches[kind]


def _form(side: Tensor) -> Any:
    return not side.is_nested and (type(side), side.shape, side.dtype, side.device, side.layout)


@dataclass
class Given:
    """A batch that passed the refusals, as the user gave it. A side that is not there is an empty list."""

    where: Where
    preds: Images
    target: Images
    options: Options
    memory: Memory = field(default_factory=Memory)
    names: tuple[str, str] = ("preds", "target")
    file: Contents | None = None
    """The file that the one side came from."""
    beside: Sequence[tuple[str, Contents]] = ()
    """The paths and contents of the files that it is compared with, or of an image's annotations."""
    region_sizes: Callable[[Images, Options], list[tuple[int, Sequence[float]]]] | None = None
    """Gives each image's highest number of regions and their mean size. That takes a back end."""

    @property
    def device(self) -> torch.device:
        return (self.target if isinstance(self.target, Tensor) else self.target[0]).device

    @property
    def first(self) -> Tensor:
        """The predictions as a batch. Of a list, only the first."""
        return self.preds[0][None] if isinstance(self.preds, list) else self.preds

    @property
    def channels(self) -> int:
        """How many maps the first prediction has."""
        shape = self.preds[0].shape if isinstance(self.preds, list) else self.preds.shape[1:]
        return shape[0] if len(shape) > self.options.spatial_dims else 1

    @property
    def has_stacks(self) -> bool:
        """Whether an image's target has several maps."""
        dims = self.options.spatial_dims
        return any(shape[:-dims] > (1,) for shape in image_shapes(self.target))

    @property
    def label_maps(self) -> tuple[Images, Images]:
        """The prediction and the target, each if its values are labels, and not masks or scores."""
        options = self.options
        has_masks = options.input_format in ("one-hot", "objects")
        are_labels = len(self.preds) and self.channels == 1 and options.threshold is None and self.where != "loss"
        preds, target = (
            [] if has_masks and any(len(shape) > options.spatial_dims for shape in image_shapes(side)) else side
            for side in (self.preds if are_labels else [], self.target)
        )
        return preds, target

    @cached_property
    def annotations(self) -> Images:
        """The target as integer (K, D, H, W) label maps."""
        return as_annotations(self.target, replace(self.options, validate_args=False))
