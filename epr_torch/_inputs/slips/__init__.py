"""Slips: input that is accepted, but is probably not what was meant. Each gets an `InputWarning`.

To add one, write `check(given: Given) -> str | None` and give it a row in `SLIPS`. Its message names the cause
and one way out. A false alarm is a fault too, so keep the test narrow.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Literal, NamedTuple

from torch import Tensor

from epr_torch._inputs.labels import tensors_of
from epr_torch._inputs.slips import edges, files, labels, scores, shapes, stacks
from epr_torch._inputs.slips.given import MANY_LABELS, Given, Memory, Where
from epr_torch._inputs.slips.sampling import labels_in
from epr_torch._options import Options
from epr_torch._warnings import InputWarning, LossyFileWarning

# What a check reads. All but the shapes wait for a GPU, so `next_batch` offers them sparingly.
Needs = Literal[
    "shapes",  # and the options
    "floats",  # labels that came as floats, which a metric reads anyway
    "values",  # all of them, in a module's first batch
    "sample",  # all values of a module's first batches, or some rows of a function's input
    "watch",  # the same, and some rows of each later batch of scores
]
_FIRST_BATCHES = 4
_RARELY = 16


class Slip(NamedTuple):
    """A check, and when it runs."""

    check: Callable[[Given], str | None]
    needs: Needs
    where: set[Where]
    category: type[InputWarning] = InputWarning


SLIPS = (
    Slip(shapes.channel_last, "shapes", {"metric", "loss"}),
    Slip(shapes.masks_as_images, "shapes", {"metric"}),
    Slip(shapes.letterboxed, "shapes", {"metric"}),
    Slip(shapes.no_pair_fits, "shapes", {"metric", "loss", "image"}),
    Slip(shapes.no_such_channel, "shapes", {"metric", "loss", "file"}),
    Slip(labels.rounded_ids, "floats", {"metric", "loss"}),
    Slip(labels.void_as_region, "watch", {"metric", "loss", "run"}),
    Slip(labels.swapped, "sample", {"metric", "run"}),
    Slip(labels.one_label_left, "sample", {"metric", "loss", "run"}),
    Slip(labels.nothing_ignored, "values", {"run"}),
    Slip(labels.small_regions, "values", {"loss"}),
    Slip(edges.soft_labels, "sample", {"metric", "loss"}),
    Slip(edges.soft_file, "values", {"file"}),
    Slip(stacks.objects_as_annotators, "sample", {"metric", "loss", "image"}),
    Slip(stacks.colours_as_annotators, "values", {"metric", "loss"}),
    Slip(stacks.one_hot_as_images, "values", {"metric"}),
    Slip(stacks.binary_maps_as_images, "values", {"metric"}),
    Slip(scores.masks_as_class_scores, "values", {"metric"}),
    Slip(scores.probabilities_as_logits, "values", {"loss"}),
    Slip(scores.threshold_for_logits, "sample", {"metric"}),
    Slip(scores.threshold_for_probabilities, "sample", {"metric", "file"}),
    Slip(scores.threshold_beyond_values, "values", {"run"}),
    Slip(files.lossy, "values", {"file"}, LossyFileWarning),
    Slip(files.no_data, "values", {"file"}),
    Slip(files.pages_as_annotators, "values", {"file"}),
    Slip(files.one_orientation, "values", {"file"}),
    Slip(files.other_grid, "values", {"file"}),
)
EVERYTHING: Collection[Needs] = {slip.needs for slip in SLIPS}


def find(given: Given, offered: Collection[Needs] = EVERYTHING) -> Iterator[tuple[Slip, str]]:
    """Each slip that the input shows, with its message, but for those that its module has warned of."""
    warned = given.memory.warned
    for slip in SLIPS:
        is_due = slip.needs in offered and given.where in slip.where and slip.check.__name__ not in warned
        if is_due and (message := slip.check(given)):
            yield slip, message


def warn_of(given: Given, offered: Collection[Needs]) -> None:
    """Warn of each slip in a batch. A module does so once."""
    for slip, message in find(given, offered) if len(given.target) else ():
        given.memory.warn_once(slip.check.__name__, message)


def watch(preds: Tensor, target: Tensor, options: Options, memory: Memory) -> None:
    """The same for a metric's routine batch of class scores, in which only a new label can be a slip."""
    memory.batches["routine"] = turn = memory.batches["routine"] + 1
    is_open = options.validate_args and not options.num_classes  # With `num_classes`, a stray label is refused.
    if is_open and (target.is_cpu or _is_worth_a_wait(options.ignore_index, turn)):
        new = labels_in(target, turn).difference(memory.labels, options.ignore_index)
        if new and len(memory.labels) < MANY_LABELS:
            warn_of(Given("metric", preds, target, options, memory, turn), {"watch"})


def next_batch(given: Given, in_module: bool) -> Collection[Needs]:
    """Count a batch, and say what the checks may read of it."""
    if not len(given.target) or given.device.type == "meta":
        return {"shapes"}
    number = given.memory.count(given) if in_module else 0
    given.turn = None if 0 < number <= _FIRST_BATCHES else number
    if number >= _FIRST_BATCHES:
        given.memory.settle(given)
    if not given.options.validate_args:
        return {"shapes"}
    if number == 1:
        return EVERYTHING
    offered: set[Needs] = {"shapes", "floats"} if given.where == "metric" else {"shapes"}
    # A CUDA graph may capture a function, and a training loop should not be kept waiting for long.
    may_wait = number > 0 and (given.where == "metric" or number <= _FIRST_BATCHES)
    if given.device.type == "cpu" or (may_wait and _is_worth_a_wait(given.ignores, number)):
        if number <= _FIRST_BATCHES:
            offered |= {"sample", "watch"}
        elif tensors_of(given.preds)[0].is_floating_point():
            offered.add("watch")
    return offered


def _is_worth_a_wait(ignored: Collection[int], number: int) -> bool:
    """Most slips are a forgotten `ignore_index`."""
    return not ignored or number % _RARELY == 0
