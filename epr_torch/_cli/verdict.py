"""What a comparison shows, in plain sentences. The terminal and the page say the same."""

import math
from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

from epr_torch._cli.console import counted

if TYPE_CHECKING:
    from epr_torch._cli.work.comparison import Comparison, Model
    from epr_torch.stats import Difference


class Score(NamedTuple):
    """A score as a newcomer meets it."""

    title: str
    meaning: str
    need: str
    """When to go by it."""


SCORES = {
    "epr": Score("EPR", "Every pair counts alike, so large regions weigh most.", "large regions matter most"),
    "balanced_epr": Score(
        "balanced EPR",
        "Keeping regions apart counts as much as keeping them whole.",
        "merging regions is as bad as splitting them",
    ),
    "border_epr": Score(
        "border EPR",
        "Balanced EPR of pixels under 5 apart, which measures the outlines.",
        "you need exact outlines",
    ),
    "classwise_epr": Score(
        "classwise EPR", "Every class counts alike, however small or rare.", "small or rare classes matter"
    ),
}
BETTER, WORSE, UNCLEAR = "better", "worse", "not distinguishable"
# It stands on both sides of a model's name in a sentence, so that the page can set that off. No name holds it.
MARK = "\x00"
# A smaller difference between two classes' scores, or between two rates, is not worth a sentence.
_NOTABLE = 0.005


def outcome(difference: "Difference") -> str:
    """What an interval shows. Without one, only which mean is higher can be said."""
    if math.isnan(difference.low):
        return "higher" if difference.mean > 0 else "lower" if difference.mean < 0 else "the same"
    return BETTER if difference.low > 0 else WORSE if difference.high < 0 else UNCLEAR


def differences(model: "Model", other: "Model") -> dict[str, "Difference"]:
    """One model less another, on the scores that exist. Scattered labels leave no pair for border EPR."""
    return {score: row for score, row in model.against[other.name].items() if not math.isnan(row.mean)}


def answer(comparison: "Comparison") -> str:
    """Which model to take."""
    models, leaders = comparison.models, _leaders(comparison)
    first, names = leaders[0], map(_name, leaders)
    if len(models) == 1:
        floor = comparison.one_region["epr"].mean
        return f"{_name(first)} has an EPR of {first.scores['epr'].mean:.3f}, where one region has {floor:.3f}."
    if not has_intervals(comparison):
        lead = f"{_name(first)} scores highest" if len(leaders) == 1 else "No model leads on every score"
        return f"{lead}, but there are too few {_resampled(comparison)}s to rule out chance."
    if len(leaders) == 1:
        fewest = min((_leads(first, other) for other in models if other is not first), key=len)
        if 2 * len(fewest) > len(first.scores):
            return f"Take {_name(first)}."
        return f"{_name(first)} is ahead, but only on {_titles(fewest)}."
    if any(_leads(a, b) or _leads(b, a) for a, b in combinations(leaders, 2)):
        return "Which model to take depends on what you need."
    if len(leaders) < len(models):
        return f"Take {_listed(names, 'or')}: these {comparison.unit}s do not tell them apart."
    return f"These {comparison.unit}s do not tell the models apart."


def choices(comparison: "Comparison") -> list[str]:
    """When to take which model, if that depends on the score."""
    sentences, leaders = [], _leaders(comparison)
    for model in leaders if has_intervals(comparison) else []:
        needs = [
            SCORES[score].need
            for score in model.scores
            if model is _ranking(leaders, score)[0] and any(score in _leads(model, other) for other in leaders)
        ]
        if needs:
            sentences.append(f"Take {_name(model)} if {', or if '.join(needs)}.")
    return sentences


def contests(comparison: "Comparison") -> list[tuple["Model", "Model"]]:
    """Each model with the first, and then the best two if the first is not among them."""
    first, *others = comparison.models
    pairs = [(model, first) for model in others]
    if others and all(model is not first for model in _best_two(comparison)):
        pairs.append(_best_two(comparison))
    return pairs


def findings(comparison: "Comparison") -> list[str]:
    """How each model fares against the first, and whatever else bears on the answer."""
    models = comparison.models
    sentences = [_against(a, b, comparison.unit) for a, b in contests(comparison)]
    if disagreement := _disagreement(models):
        sentences.append(disagreement)
    for model in models:
        if low := [score for score, own in model.scores.items() if own.mean <= comparison.one_region[score].mean]:
            sentences.append(f"{_name(model)} scores no higher than one single region on {_titles(low)}.")
    return sentences


def causes(comparison: "Comparison") -> list[str]:
    """Why the best model differs from the next, or where one model alone loses its score."""
    if len(comparison.models) == 1:
        return _weaknesses(comparison.models[0])
    best, other = _best_two(comparison)
    differing = {*_leads(best, other), *_leads(other, best)}
    if not differing:  # There would only be noise to explain.
        return []
    score = telling_score(comparison)
    own, theirs = best.faults[score], other.faults[score]
    rates = [
        f"{verb} {_more_or_less(a - b)} ({a:.1%} against {b:.1%} for {_name(other)})"
        for verb, a, b in (("merges regions", own.merge, theirs.merge), ("splits them", own.split, theirs.split))
        if a is not None and b is not None
    ]
    start = "The main difference is at borders, where " if score == "border_epr" else ""
    sentences = [f"{start}{_name(best)} wrongly {', and '.join(rates)}."] if rates else []
    gains = [
        (a.epr - b.epr, _class(a.name))
        for a, b in zip(best.classes, other.classes, strict=True)
        if a.epr is not None and b.epr is not None
    ]
    for verb, sign in (("gains", 1), ("loses", -1)) if "classwise_epr" in differing else ():
        largest = sorted((pair for pair in gains if sign * pair[0] >= _NOTABLE), key=lambda pair: -abs(pair[0]))
        if largest:
            sentences.append(
                f"It {verb} most on {_listed(f'{name} ({gain:+.2f})' for gain, name in largest[:3])}."
            )
    return sentences


def telling_score(comparison: "Comparison") -> str:
    """The score whose faults explain most: balanced EPR, unless the best two differ far more at borders."""
    if len(comparison.models) > 1:
        best, other = _best_two(comparison)
        whole, border = (best.against[other.name][score] for score in ("balanced_epr", "border_epr"))
        if outcome(border) != UNCLEAR and abs(border.mean) > 3 * abs(whole.mean):
            return "border_epr"
    return "balanced_epr"


def caveats(comparison: "Comparison") -> list[str]:
    """What the intervals cover, or why there are none."""
    from epr_torch.stats._bootstrap import FEWEST_GROUPS

    unit, resampled = comparison.unit, _resampled(comparison)
    if not has_intervals(comparison):
        return [f"Intervals need at least {FEWEST_GROUPS} {resampled}s with a score."]
    covers = f"The 95% intervals cover the choice of {resampled}s, and not that of training seeds."
    if comparison.groups:
        return [covers]
    return [covers, f"If several {unit}s come from one video or patient, they are too narrow without --group."]


def extent(comparison: "Comparison") -> str:
    """Such as "120 images in 6 groups"."""
    groups = f" in {counted(len(set(comparison.groups)), 'group')}" if comparison.groups else ""
    return counted(len(comparison.images), comparison.unit) + groups


def has_intervals(comparison: "Comparison") -> bool:
    return not math.isnan(comparison.one_region["epr"].low)


def unmarked(sentence: str) -> str:
    return sentence.replace(MARK, "")


def _name(model: "Model") -> str:
    return f"{MARK}{model.name}{MARK}"


def _class(name: str) -> str:
    return f"class {name}" if name.isdecimal() else name


def _resampled(comparison: "Comparison") -> str:
    return "group" if comparison.groups else comparison.unit


def _leads(model: "Model", other: "Model") -> list[str]:
    """The scores on which `model` is ahead."""
    if model is other:
        return []
    found = differences(model, other)
    ahead = "higher" if math.isnan(found["epr"].low) else BETTER
    return [score for score, difference in found.items() if outcome(difference) == ahead]


def _ranking(models: Sequence["Model"], score: str) -> list["Model"]:
    return sorted(models, key=lambda model: -model.scores[score].mean)


def _leaders(comparison: "Comparison") -> list["Model"]:
    """The models worth taking. One beats another if it is ahead on some score, and behind on none."""

    def unbeaten(by: Sequence["Model"]) -> list["Model"]:
        return [m for m in comparison.models if not any(_leads(o, m) and not _leads(m, o) for o in by)]

    # Beating is not transitive, so only a model that is itself unbeaten rules another out.
    return _ranking(unbeaten(by=unbeaten(by=comparison.models)), "balanced_epr")


def _best_two(comparison: "Comparison") -> tuple["Model", "Model"]:
    best, *others = *_leaders(comparison), *_ranking(comparison.models, "balanced_epr")
    return best, next(model for model in others if model is not best)


def _against(model: "Model", other: "Model", unit: str) -> str:
    outcomes = {score: outcome(difference) for score, difference in differences(model, other).items()}
    if set(outcomes.values()) == {UNCLEAR}:
        return f"{_name(model)} is {UNCLEAR} from {_name(other)} on these {unit}s."
    links = {BETTER: "than", "higher": "than", WORSE: "than", "lower": "than", UNCLEAR: "from", "the same": "as"}
    parts: list[str] = []
    for word, link in links.items():
        if scores := [score for score in outcomes if outcomes[score] == word]:
            which = "every score" if len(scores) == len(outcomes) else _titles(scores)
            parts.append(f"{word} on {which}" if parts else f"{word} {link} {_name(other)} on {which}")
    verb = "is" if set(outcomes.values()) & {BETTER, WORSE} else "scores"
    return f"{_name(model)} {verb} {', '.join(parts[:-1])}{', and ' if parts[1:] else ''}{parts[-1]}."


def _disagreement(models: Sequence["Model"]) -> str | None:
    """The order of the means by each score, if some two models change places."""
    means = ([row.mean for row in differences(a, b).values()] for a, b in combinations(models, 2))
    if not any(min(own) < 0 < max(own) for own in means):
        return None
    orders: dict[str, list[str]] = {}
    for score in differences(models[0], models[1]):
        orders.setdefault(" > ".join(map(_name, _ranking(models, score))), []).append(score)
    by_score = "; ".join(f"{order} by {_titles(scores)}" for order, scores in orders.items())
    return f"The scores disagree on the order: {by_score}."


def _weaknesses(model: "Model") -> list[str]:
    sentences, (_, _, merge, split) = [], model.faults["balanced_epr"]
    if merge is not None and split is not None:
        sentences.append(
            f"{_name(model)} wrongly merges {merge:.1%} of the pixel pairs that belong apart, and wrongly splits "
            f"{split:.1%} of those that belong together."
        )
    if weakest := sorted((row.epr, _class(row.name)) for row in model.classes if row.epr is not None)[:3]:
        sentences.append(f"It scores lowest on {_listed(f'{name} ({epr:.2f})' for epr, name in weakest)}.")
    return sentences


def _more_or_less(difference: float) -> str:
    return "about as often" if abs(difference) < _NOTABLE else "more often" if difference > 0 else "less often"


def _titles(scores: Iterable[str]) -> str:
    return _listed(SCORES[score].title for score in scores)


def _listed(words: Iterable[str], conjunction: str = "and") -> str:
    *others, last = words
    return f"{', '.join(others)} {conjunction} {last}" if others else last
