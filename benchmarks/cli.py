"""The start-up of `epr`, and the time and memory of `epr score` and `epr compare`."""

import argparse
import contextlib
import io
import itertools
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import harness, samples
from epr_torch import _cli
from epr_torch._cli.work import comparison
from epr_torch._cli.work.tallies import Tally
from epr_torch.io import read_labels

Files = Sequence[tuple[Path, Path]]


def camvid(data: Path) -> Files:
    """All 701 frames, each as the prediction for the one before."""
    frames = sorted(data.glob("camvid/*annot/*.png"))
    return list(zip(frames[1:] + frames[:1], frames, strict=True))


def bsds(data: Path, folder: Path, images: int = 100) -> Files:
    """Hierarchies cut at 0.12 and saved as PNG, each with its .mat file of annotations."""
    targets = sorted(data.glob("bsds500/groundTruth/test/*.mat"))[:images]
    preds = [folder / f"{target.stem}.png" for target in targets]
    for path, labels in zip(preds, samples.bsds(data, images)[0], strict=True):
        Image.fromarray(labels.numpy().astype(np.uint16)).save(path)
    return list(zip(preds, targets, strict=True))


def command(files: Files, images: int, folder: Path, device: object, *options: str) -> list[str]:
    """Lay out this many images, going round `files`, and give the call that scores them with full reports."""
    sides = folder / "pred", folder / "target"
    for side in sides:
        side.mkdir(parents=True)
    for i, pair in enumerate(itertools.islice(itertools.cycle(files), images)):
        for side, path in zip(sides, pair, strict=True):
            shutil.copyfile(path, side / f"{i:05}{path.suffix}")
    return ["score", *map(str, sides), "--json", f"--csv={folder / 'scores.csv'}", f"--device={device}", *options]


def with_second_model(score: list[str]) -> list[str]:
    """The call that compares the predictions of a call of `epr score` with a copy of them."""
    _, pred, target, *options = score
    return ["compare", pred, str(shutil.copytree(pred, f"{pred}2")), "--target", target, *options]


def run(argv: list[str]) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if _cli.main(argv):
            sys.exit("Some images were not scored.")


def timings(files: Files, argv: list[str], args: argparse.Namespace) -> list[object]:
    def decode() -> None:
        for path in itertools.chain(*files):
            read_labels(path)

    jobs = {"decode": decode, "score": partial(run, argv)}
    decoding, scoring = harness.race(jobs, args.device, args.rounds).values()
    return [len(files), decoding, scoring, f"{scoring.median / decoding.median:.2f}"]


def peak_megabytes(argv: list[str], threads: int) -> float:
    """The peak resident memory of a process that makes this call, start-up included."""
    # Not getrusage: a child's figure starts from that of its parent.
    script = (
        f"import sys, torch; from benchmarks import harness; from epr_torch._cli import main\n"
        f"torch.set_num_threads({threads}); status = main(sys.argv[1:])\n"
        "print(harness._status('VmHWM')); sys.exit(status)"
    )
    child = subprocess.run([sys.executable, "-c", script, *argv], check=True, stdout=subprocess.PIPE, text=True)
    return int(child.stdout.splitlines()[-1]) / 1e6


def start_up(args: argparse.Namespace) -> None:
    """Whole processes, beside Python doing nothing and Python importing PyTorch."""
    calls = {
        "python -c pass": (0, "-c", "pass"),
        "epr --help": (0, "-m", "epr_torch", "--help"),
        "epr --version": (0, "-m", "epr_torch", "--version"),
        "epr score, a wrong path": (2, "-m", "epr_torch", "score", "nowhere", "nowhere"),
        'python -c "import torch"': (0, "-c", "import torch"),
        "epr score, one image": (0, "-m", "epr_torch", "score", *camvid(args.data)[0]),
    }

    def process(status: int, *argv: str | Path) -> None:
        done = subprocess.run([sys.executable, *argv], capture_output=True, text=True)
        if done.returncode != status:
            sys.exit(done.stderr)

    jobs = {name: partial(process, *call) for name, call in calls.items()}
    harness.print_table(
        ["process", "from start to exit (ms)"], harness.race(jobs, args.device, args.rounds).items()
    )


def score(args: argparse.Namespace) -> None:
    """`epr score` against only decoding the same files, and its memory on many."""
    with tempfile.TemporaryDirectory() as temporary:
        root, frames = Path(temporary), camvid(args.data)
        sets = {
            "CamVid, PNG against PNG": (frames, ["--ignore-index=11"]),
            "BSDS, PNG against .mat": (bsds(args.data, root), []),
        }
        harness.print_table(
            ["files", "images", "decoding on one thread (ms)", "epr score (ms)", "ratio"],
            (
                [name, *timings(files, command(files, len(files), root / name, args.device, *options), args)]
                for name, (files, options) in sets.items()
            ),
        )
        calls = {n: command(frames, n, root / str(n), args.device, "--ignore-index=11") for n in (700, 7000)}
        harness.print_table(
            ["CamVid images", "peak memory of the process (MB)"],
            ([f"{images:,}", f"{peak_megabytes(argv, args.threads):.1f}"] for images, argv in calls.items()),
        )


def compare(args: argparse.Namespace) -> None:
    """`epr compare` on two models, without the page, against `epr score` on one."""
    rows = []
    with tempfile.TemporaryDirectory() as temporary:
        root, frames = Path(temporary), camvid(args.data)
        sets = {
            "CamVid": (frames, ["--ignore-index=11"]),
            "CamVid, 11 classes": (frames, ["--ignore-index=11", "--num-classes=11"]),
            "BSDS, about five annotators": (bsds(args.data, root), []),
        }
        for name, (files, options) in sets.items():
            one = command(files, len(files), root / name, args.device, *options)
            jobs = {"score": partial(run, one), "compare": partial(run, with_second_model(one))}
            scoring, comparing = harness.race(jobs, args.device, args.rounds).values()
            rows.append([name, len(files), scoring, comparing.against(scoring, digits=2)])
    harness.print_table(["files", "images", "epr score (ms)", "epr compare (ms)"], rows)


def many_images(args: argparse.Namespace) -> None:
    """`epr compare` on two models and 20,000 small synthetic images of 19 classes, with two annotators each."""
    images, classes = 20_000, 19
    random = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        files = [(root / f"pred{i}.npy", root / f"target{i}.npy") for i in range(500)]
        for pred, target in files:
            labels = random.integers(classes, size=(6, 8), dtype=np.uint8).repeat(8, 0).repeat(8, 1)
            np.save(pred, np.roll(labels, random.integers(4, size=2), (0, 1)))
            np.save(target, [labels, np.roll(labels, 1, 1)])
        options = f"--num-classes={classes}", f"--output={root / 'report.html'}"
        argv = with_second_model(command(files, images, root, args.device, *options))
        memory, size = peak_megabytes(argv, args.threads), (root / "report.html").stat().st_size / 1e6

    # The time of the intervals depends only on the shapes. The rows are two models and two baselines.
    shapes = (4, 2, 2, 2), (4, classes, 2, 2)
    tallies = [
        Tally(random.random((4, 3)), *(random.integers(1000, size=s) for s in shapes)) for _ in range(images)
    ]
    names = list(map(str, range(images)))
    job = partial(comparison.compare, "image", names, None, ["a", "b"], names[:classes], tallies)
    [timing] = harness.race({"intervals": job}, args.device, args.rounds).values()
    harness.print_table(
        ["images", "peak memory of the process (MB)", "intervals (ms)", "page (MB)"],
        [[f"{images:,}", f"{memory:.1f}", timing, f"{size:.2f}"]],
    )


if __name__ == "__main__":
    harness.main(__doc__, start_up, score, compare, many_images)
