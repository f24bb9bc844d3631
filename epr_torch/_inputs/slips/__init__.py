"""Slips: input that is accepted, but is probably not what was meant. Each gets an `InputWarning`.

To add one, write `check(given: Given) -> str | None` and give it a row in `SLIPS`. Its message names the cause
and one way out. A false alarm is a fault too, so keep the test narrow.
"""

from collections.abc import Callable, Collection, Iterator
from typing import Literal, NamedTuple

from epr_torch._inputs.slips import files, labels, scores, shapes, stacks
from epr_torch._inputs.slips.given import Given, Where
from epr_torch._warnings import InputWarning, LossyFileWarning

# What a check reads. All but the shapes wait for a GPU, so they hang on `validate_args`.
Needs = Literal[
    "shapes",  # and options: always there
    "floats",  # labels that came as floats, which are read anyway
    "sample",  # a few values: there in a module's first batch, and for a function on the CPU
    "values",  # all of them: there in a module's first batch
]


class Slip(NamedTuple):
    """A check, and when it runs."""

    check: Callable[[Given], str | None]
    needs: Needs
    where: set[Where]
    category: type[InputWarning] = InputWarning


SLIPS = (
    Slip(shapes.channel_last, "shapes", {"metric", "loss"}),
    Slip(shapes.masks_as_images, "shapes", {"metric"}),
    Slip(labels.rounded_ids, "floats", {"metric", "loss"}),
    Slip(labels.void_as_region, "values", {"metric"}),
    Slip(labels.nothing_ignored, "values", {"run"}),
    Slip(labels.one_label_left, "values", {"run"}),
    Slip(labels.small_regions, "values", {"loss"}),
    Slip(stacks.objects_as_annotators, "sample", {"metric", "loss", "image"}),
    Slip(stacks.colours_as_annotators, "values", {"metric"}),
    Slip(stacks.one_hot_as_images, "values", {"metric"}),
    Slip(stacks.binary_maps_as_images, "values", {"metric"}),
    Slip(scores.masks_as_class_scores, "values", {"metric"}),
    Slip(scores.probabilities_as_logits, "values", {"loss"}),
    Slip(scores.threshold_for_logits, "values", {"metric"}),
    Slip(scores.threshold_beyond_values, "values", {"run"}),
    Slip(files.lossy, "values", {"file"}, LossyFileWarning),
    Slip(files.soft_edges, "values", {"file"}),
    Slip(files.pages_as_annotators, "values", {"file"}),
    Slip(files.one_orientation, "values", {"file"}),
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


def next_batch(given: Given, in_module: bool) -> Collection[Needs]:
    """Count a batch, and say what the checks may read of it."""
    if not len(given.target) or given.device.type == "meta":
        return {"shapes"}
    number = given.memory.count(given) if in_module else 0
    if number > 1:
        given.memory.settle(given)
    if not given.options.validate_args:
        return {"shapes"}
    if number == 1:
        return EVERYTHING
    floats: set[Needs] = {"shapes", "floats"} if given.where == "metric" else {"shapes"}
    return floats | {"sample"} if not in_module and given.device.type == "cpu" else floats
