"""The start-up of `epr`; the time of `epr score` against only decoding the same files; its memory on many."""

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


def timings(files: Files, argv: list[str], args: argparse.Namespace) -> list[object]:
    def decode() -> None:
        for path in itertools.chain(*files):
            read_labels(path)

    def score() -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            if _cli.main(argv):
                sys.exit("Some images were not scored.")

    decoding, scoring = harness.race({"decode": decode, "score": score}, args.device, args.rounds).values()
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


def start_up(pair: tuple[Path, Path], args: argparse.Namespace) -> list[list[object]]:
    """Whole processes, beside Python doing nothing and Python importing PyTorch."""
    calls = {
        "python -c pass": (0, "-c", "pass"),
        "epr --help": (0, "-m", "epr_torch", "--help"),
        "epr --version": (0, "-m", "epr_torch", "--version"),
        "epr score, a wrong path": (2, "-m", "epr_torch", "score", "nowhere", "nowhere"),
        'python -c "import torch"': (0, "-c", "import torch"),
        "epr score, one image": (0, "-m", "epr_torch", "score", *pair),
    }

    def process(status: int, *argv: str | Path) -> None:
        done = subprocess.run([sys.executable, *argv], capture_output=True, text=True)
        if done.returncode != status:
            sys.exit(done.stderr)

    jobs = {name: partial(process, *call) for name, call in calls.items()}
    return [[name, timing] for name, timing in harness.race(jobs, args.device, args.rounds).items()]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.set_defaults(rounds=3)
    args = parser.parse_args()
    harness.start(args)
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        frames = camvid(args.data)
        harness.print_table(["process", "from start to exit (ms)"], start_up(frames[0], args))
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


if __name__ == "__main__":
    main()
