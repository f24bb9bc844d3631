"""What the loss is good for, on CamVid: python -m benchmarks.training {tune,final} --data FOLDER --threads 1

`tune` scores the candidates in studies.py on validation, where a method has several.
`final` trains each method's best candidate with six other seeds, and scores those on the test split.

A run that is in the results file is not repeated: name a new file to train afresh.
"""

from collections.abc import Iterator
from pathlib import Path
from statistics import mean, stdev

from benchmarks.harness import parser, print_table, start
from benchmarks.training.objective import Recipe
from benchmarks.training.runs import Lab, Run, Scores, changes
from benchmarks.training.studies import STUDIES, TEST_SEEDS, Study
from benchmarks.training.terms import Terms
from examples.train_camvid import CACHE

RESULTS = Path(__file__).parents[1] / "results/training.jsonl"
MEASURES = ["mIoU", "boundary F", "Boundary IoU", "EPR"]


def validate(lab: Lab, study: Study, recipe: Terms | Recipe) -> list[Scores]:
    return [lab.scores(Run(study.labelled, recipe, "val", seed)) for seed in study.tuning_seeds]


def best(lab: Lab, study: Study, candidates: list[Terms] | list[Recipe]) -> Terms | Recipe:
    def merit(recipe: Terms | Recipe) -> float:
        return sum(scores[name] for scores in validate(lab, study, recipe) for name in study.choose_by)

    return max(candidates, key=merit) if candidates[1:] else candidates[0]


def tune(lab: Lab, study: Study) -> Iterator[list[str]]:
    for method, candidates in study.methods.items():
        if candidates[1:]:
            yield from (row(method, recipe, validate(lab, study, recipe)) for recipe in candidates)


def final(lab: Lab, study: Study) -> Iterator[list[str]]:
    for method, candidates in study.methods.items():
        recipe = best(lab, study, candidates)
        runs = [Run(study.labelled, recipe, "test", seed) for seed in TEST_SEEDS]
        yield row(method, recipe, [lab.scores(run) for run in runs])


def row(method: str, recipe: Terms | Recipe, runs: list[Scores]) -> list[str]:
    def cell(values: list[float]) -> str:
        """The mean, and of several seeds also the standard deviation and the worst."""
        return f"{mean(values):.3f}" + (f" ± {stdev(values):.3f} ({min(values):.3f})" if values[1:] else "")

    settings = " ".join(f"{name}={value!r}" for name, value in changes(recipe).items())
    cells = [cell([scores[name] for scores in runs]) if name in runs[0] else "-" for name in MEASURES]
    return [method, settings, *cells]


def main() -> None:
    stages = {"tune": tune, "final": final}
    arguments = parser(__doc__)
    arguments.add_argument("stage", choices=stages)
    arguments.add_argument("--only", choices=STUDIES, nargs="+", default=list(STUDIES))
    arguments.add_argument("--results", type=Path, default=RESULTS)
    arguments.add_argument("--features", type=Path, default=CACHE, help="where the backbone's output is kept")
    args = arguments.parse_args()
    start(args)
    lab = Lab(args.results, args.data, args.features, args.device)
    for name in args.only:
        print_table([name, "settings", *MEASURES], stages[args.stage](lab, STUDIES[name]))


if __name__ == "__main__":
    main()
