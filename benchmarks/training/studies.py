"""What is compared. A study is one setting, with the methods that compete in it and each method's candidates."""

from typing import NamedTuple

from benchmarks.training.objective import Recipe
from benchmarks.training.terms import Terms

TEST_SEEDS = range(101, 107)
ALL = 367  # CamVid's training images


class Study(NamedTuple):
    labelled: int  # how many images keep their class labels
    methods: dict[str, list[Terms]] | dict[str, list[Recipe]]
    choose_by: tuple[str, ...]  # the candidate with the highest sum of these on validation wins
    tuning_seeds: tuple[int, ...] = (0,)


ALL_LABELS = {
    "CE": [Terms()],
    "CE + Dice": [Terms(dice=1)],
    "CE + soft EPR": [Terms(soft_epr=weight) for weight in (0.25, 0.5, 1)],
    "CE + boundary loss": [Terms(boundary=weight) for weight in (0.75, 1.5, 3)],
    # These take the weights that validation chose above.
    "CE + Dice + soft EPR": [Terms(dice=1, soft_epr=0.5)],
    "CE + boundary loss + soft EPR": [Terms(boundary=3, soft_epr=0.5)],
}

FEW_LABELS = {
    "CE": [Recipe(lr=lr, weighting=weighting) for lr in (0.01, 0.03) for weighting in (0.75, 1)],
    "CE + matching": [
        Recipe(lr=0.03, weighting=1, delay=0.3, matching=weight, cost=cost)
        for weight in (0.03, 0.1)
        for cost in ("entropy", "overlap")
    ],
    "CE + self-training": [
        Recipe(weighting=1, delay=0.4, self_training=0.5, momentum=1),
        Recipe(lr=0.03, weighting=0.75, delay=0.4, self_training=0.5, momentum=1),
        Recipe(lr=0.03, weighting=0.75, delay=0.3, self_training=0.5, confidence=0.8),
        Recipe(delay=0.3, self_training=1),
    ],
    "CE + soft EPR": [
        Recipe(lr=0.03, weighting=1, delay=0.1, ramp=0.3, soft_epr=weight, window=window, balanced=balanced)
        for weight, balanced in ((10, False), (7, True))
        for window in (20, 25)
    ],
}

NO_LABELS = {
    "matching": [
        Recipe(channels=channels, matching=1, cost=cost)
        for channels in (11, 16, 24)
        for cost in ("entropy", "overlap")
    ],
    "soft EPR": [
        Recipe(channels=channels, soft_epr=1, window=window, balanced=False, all_pairs=0.3)
        for channels in (7, 11, 16)
        for window in (20, 25)
    ],
}

STUDIES = {
    "all": Study(ALL, ALL_LABELS, ("mIoU", "boundary F", "Boundary IoU")),
    # Some seeds get stuck here, so one would say too little about a candidate.
    "none": Study(0, NO_LABELS, ("EPR",), tuning_seeds=(0, 1)),
    "few": Study(6, FEW_LABELS, ("mIoU",)),
}
