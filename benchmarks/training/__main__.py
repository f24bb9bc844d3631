"""What the loss is good for, on CamVid: python -m benchmarks.training {try,tune,final} --data FOLDER --threads 1

`try` scores one recipe on validation, such as: try --named 6 --masks pieces awps=10 granularity=20 alpha=1
`tune` lists the candidates, which are the validation runs in benchmarks/results/training.jsonl.
`final` trains each method's best candidate with three other seeds, and scores those on the test split.

A run that is in the results file is not repeated: name a new file to train afresh.
"""

import ast
import statistics
from pathlib import Path

from benchmarks.harness import parser, print_table, start
from benchmarks.training.objective import Recipe
from benchmarks.training.runs import MASKS, Lab, Run, read
from examples.train_camvid import CACHE

RESULTS = Path(__file__).parents[1] / "results/training.jsonl"
TUNING_SEED = 0
FINAL_SEEDS = (1, 2, 3)
HEADER = ["named images", "masks", "method", "settings", "mIoU", "EPR"]


def candidates() -> dict[tuple[int, str, str], list[Run]]:
    """The committed validation runs, by setting and method."""
    found: dict[tuple[int, str, str], list[Run]] = {}
    for run in read(RESULTS):
        if run.split == "val":
            found.setdefault((run.named, run.masks or "-", run.recipe.method(run.named)), []).append(run)
    return dict(sorted(found.items()))


def best(lab: Lab, runs: list[Run]) -> Run:
    """The highest mIoU where there are names, and else the highest EPR."""
    return max(runs, key=lambda run: lab.scores(run)["mIoU" if run.named else "EPR"])


def row(run: Run, scores: list[dict[str, float]]) -> list[object]:
    def cell(values: list[float]) -> str:
        return f"{statistics.mean(values):.3f}" + (f" ± {statistics.stdev(values):.3f}" if values[1:] else "")

    settings = " ".join(f"{name}={value!r}" for name, value in run.recipe.changes().items())
    cells = [cell([each[name] for each in scores]) if name in scores[0] else "-" for name in HEADER[-2:]]
    return [run.named, run.masks or "-", run.recipe.method(run.named), settings, *cells]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("stage", choices=["try", "tune", "final"])
    arguments.add_argument("recipe", nargs="*", metavar="FIELD=VALUE", help=", ".join(Recipe._fields))
    arguments.add_argument("--named", type=int, default=0)
    arguments.add_argument("--masks", choices=MASKS)
    arguments.add_argument("--results", type=Path, default=RESULTS)
    arguments.add_argument("--features", type=Path, default=CACHE, help="where the backbone's output is kept")
    arguments.add_argument("--plot", type=Path, help="where `final` saves its figure")
    args = arguments.parse_intermixed_args()
    start(args)
    lab = Lab(args.results, args.data, args.features, args.device)

    if args.stage == "try":
        recipe = Recipe(**{name: ast.literal_eval(value) for name, value in (f.split("=") for f in args.recipe)})
        run = Run(args.named, args.masks, recipe, "val", TUNING_SEED)
        print_table(HEADER, [row(run, [lab.scores(run)])])
    elif args.stage == "tune":
        print_table(HEADER, (row(run, [lab.scores(run)]) for runs in candidates().values() for run in runs))
    else:
        chosen = {method: best(lab, runs)._replace(split="test") for method, runs in candidates().items()}
        scores = {
            key: [lab.scores(run._replace(seed=seed)) for seed in FINAL_SEEDS] for key, run in chosen.items()
        }
        print_table(HEADER, map(row, chosen.values(), scores.values()))
        if args.plot:
            from benchmarks.training.plot import figure

            figure(scores).savefig(args.plot, dpi=110)


if __name__ == "__main__":
    main()
