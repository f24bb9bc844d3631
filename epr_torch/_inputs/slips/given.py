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
from epr_torch._inputs.slips.sampling import is_integer, labels_in
from epr_torch._options import Options
from epr_torch._warnings import Message, format_message, named, warn

# The command line checks each file, each image once its files are label maps, and at last the whole run.
Where = Literal["metric", "loss", "file", "image", "run"]

# More labels than this are no classes, and are not remembered.
MANY_LABELS = 2**10


@dataclass
class Memory:
    """What a module, or a run of the command line, keeps between batches."""

    warned: set[str] = field(default_factory=set)
    batches: Counter[Any] = field(default_factory=Counter)
    """How many came of each kind. Routine ones are a kind of their own."""
    routine: Any = None
    """The form of the batches that need no more checks, but for those that watch."""
    labels: set[int] = field(default_factory=set)
    """Those that were seen in the targets, without the ignored ones."""
    ignored: set[int] = field(default_factory=set)
    predicted: set[int] = field(default_factory=set)
    above: dict[str, set[bool]] = field(default_factory=dict)
    """For each threshold among the flags, whether values were above it."""

    @classmethod
    def of(cls, module: torch.nn.Module) -> "Memory":
        """A module's memory, which is made on first use."""
        return vars(module).get("_memory") or vars(module).setdefault("_memory", cls())

    def warn_once(self, kind: str, message: str) -> None:
        """Give an `InputWarning`, unless one of this kind has been given."""
        if kind not in self.warned:
            warn(message)
            self.warned.add(kind)

    def is_routine(self, preds: Tensor, target: Tensor) -> bool:
        """Whether a batch has the form of one that passed all checks, and was scored as it came."""
        return self.routine is not None and self.routine == (_form(preds), _form(target))

    def settle(self, given: "Given") -> None:
        """Note a batch's form, if it is integer label maps or class scores beside integer label maps."""
        preds, target, options = given.preds, given.target, given.options
        if isinstance(preds, list) or isinstance(target, list) or options.threshold is not None:
            return
        are_scores = given.channels > 1 and preds.is_floating_point()
        are_labels = [is_integer(side) and side.ndim == options.spatial_dims + 1 for side in (preds, target)]
        if options.input_format in ("index", "annotators") and (are_scores or are_labels[0]) and are_labels[1]:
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
    turn: int | None = None
    """Chooses the rows of a sample. With None it takes them all."""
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
    def ignores(self) -> list[int]:
        """The labels that the user has chosen to ignore, which the loss's default is not."""
        return [label for label in self.options.ignore_index if label != -100 or self.where != "loss"]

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

    @cached_property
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

    @cached_property
    def labels(self) -> set[int]:
        """The labels that are scored in this and earlier targets. It also adds to `memory.ignored`."""
        memory = self.memory
        if len(memory.labels) >= MANY_LABELS and (memory.ignored or not self.options.ignore_index):
            return memory.labels  # No check asks for more, and listing a million ids takes longer than scoring.
        found = labels_in(maps if len(maps := self.label_maps[1]) else self.annotations, self.turn)
        memory.ignored |= found.intersection(self.options.ignore_index)
        if len(memory.labels) < MANY_LABELS:
            memory.labels |= found.difference(self.options.ignore_index)
        return memory.labels

    @cached_property
    def predicted(self) -> set[int]:
        """The labels of this and earlier predictions. Empty for class scores and masks."""
        if len(self.memory.predicted) < MANY_LABELS:
            self.memory.predicted |= labels_in(self.label_maps[0], self.turn)
        return self.memory.predicted

    def remember(self) -> tuple[set[int], set[int]]:
        """Add both sides' labels to the memory, whether or not a check asks for them."""
        return self.labels, self.predicted

    def how_to_ignore(self, label: int) -> Message:
        """The way out for a label that should be ignored."""
        template = "Add {label} to {option}." if self.ignores else "Pass {given} to leave those pixels out."
        option, given = named("ignore_index"), named("ignore_index", label)
        return format_message(template, label=label, option=option, given=given)
