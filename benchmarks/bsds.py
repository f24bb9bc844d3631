"""`epr bsds`, from the files to the report, against the plain loop on the same first test images.

The plain loop labels each threshold with SciPy, then calls scikit-learn's Rand index and scikit-image's
variation of information for each annotator. The command also computes both EPRs and covering. The loop
takes seconds an image, so it runs once; the command is timed warm, without Python's start-up.
"""

import contextlib
import io
import json
import shutil
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from scipy.io import loadmat
from skimage.metrics import variation_of_information
from sklearn.metrics import rand_score

from benchmarks import harness
from epr_torch._cli import main as epr


def plain_loop(results: Sequence[Path], ground_truth: Path) -> np.ndarray:
    """PRI and VOI at each of the 99 thresholds."""
    scores = np.zeros((len(results), 99, 2))
    for i, path in enumerate(results):
        ucm2 = loadmat(path)["ucm2"]
        annotators = [cell["Segmentation"][0, 0] for cell in loadmat(ground_truth / path.name)["groundTruth"][0]]
        for k in range(99):
            labels = ndimage.label(ucm2 <= (k + 1) / 100, np.ones((3, 3)))[0][1::2, 1::2]
            each = [
                (rand_score(truth.ravel(), labels.ravel()), variation_of_information(truth, labels).sum())
                for truth in annotators
            ]
            scores[i, k] = np.mean(each, axis=0)
    return scores.mean(0)


def command(results: Path, ground_truth: Path, device: torch.device) -> dict[str, Any]:
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()) as log:
        status = epr(["bsds", str(results), str(ground_truth), "--json", "--device", str(device)])
    if status:
        raise SystemExit(log.getvalue())
    return json.loads(output.getvalue())


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--images", type=int, default=3)
    args = parser.parse_args()
    harness.start(args)
    ground_truth = args.data / "bsds500/groundTruth/test"
    paths = sorted((args.data / "bsds500/ucm2/test").glob("*.mat"))[: args.images]

    begin = time.perf_counter()
    expected = plain_loop(paths, ground_truth)
    plain = 1e3 * (time.perf_counter() - begin)
    rows = [["plain loop", 1, f"{plain:,.0f}", "1"]]
    with tempfile.TemporaryDirectory() as folder:
        for path in paths:
            shutil.copy(path, folder)
        report = command(Path(folder), ground_truth, args.device)
        for name, curve in zip(("pri", "voi"), expected.T, strict=True):
            np.testing.assert_allclose(report[name]["per_threshold"], curve, rtol=1e-9)
        jobs = {"epr bsds": lambda: command(Path(folder), ground_truth, args.device)}
        for threads in sorted({1, args.threads}):
            torch.set_num_threads(threads)
            for name, timing in harness.race(jobs, args.device, args.rounds).items():
                rows.append([name, threads, timing, f"{plain / timing.median:.0f}"])
    harness.print_table([f"{len(paths)} images, 99 thresholds", "threads", "ms", "times as fast"], rows)


if __name__ == "__main__":
    main()
