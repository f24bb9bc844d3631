"""The command line warns of the slips that the metrics warn of, and of those that only a file shows."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cli.folders import expected, labels, save
from tests.io.files import write_nifti, write_tiff

VOID = labels(5).where(labels(6) > 0, 255)
PLANES = torch.stack([labels(5) == k for k in range(3)])
SLIPS = {
    "a void": (labels(0), VOID, "", "holds the label 255.*Pass --ignore-index 255"),
    "a negative one": (labels(0), labels(5) - 1, "", "Pass --ignore-index -1"),
    "swapped": (VOID, labels(0), "--ignore-index 255", "may be swapped"),
    "no such channel": (labels(0), PLANES, "--input-format one-hot --ignore-index 255", "pass --ignore-index -1"),
    "no vote for apart": (labels(0) > 1, labels(5) > 1, "--ignore-index 0", "leaves only one label"),
    "a large window": (labels(0), labels(5), "--window 400", "--window is so large"),
    "logits": (labels(0) - 1.3, labels(5) > 1, "--threshold 0.5", "Pass --threshold 0.0"),
}


@pytest.mark.parametrize(("pred", "target", "flags", "message"), SLIPS.values(), ids=SLIPS)
def test_a_slip_gets_one_warning(score, pred, target, flags, message):
    save("p.npy", pred)
    save("t.npy", target)
    [line] = [line for line in score(f"p.npy t.npy {flags}")[1].splitlines() if "out of the mean" not in line]
    assert re.search(message, line)


@pytest.mark.parametrize(
    ("declared", "dtype", "label"), [("-9999", "i2", -9999), ("4", "u1", 4), ("nan", "f4", -1)]
)
def test_a_targets_no_data_value_must_be_ignored(score, declared, dtype, label):
    values = np.where(VOID == 255, float(declared), VOID).astype(dtype)
    write_tiff("t.tif", values, extratags=[(42113, "s", 0, declared)])
    [line] = score("pred/a.png t.tif")[1].splitlines()
    assert re.search(f"t.tif: its no-data pixels.*--ignore-index {label} ", line)
    report, err = score(f"pred/a.png t.tif --ignore-index {label}")
    assert (report["mean"]["epr"], err) == (expected(labels(0), VOID, ignore_index=255), "")
    write_tiff("unused.tif", labels(5).numpy().astype(dtype), extratags=[(42113, "s", 0, declared)])
    assert score("pred/a.png unused.tif")[1] == score("t.tif gt/a.png")[1] == ""


@pytest.mark.parametrize(
    ("spacing", "origin", "words"),
    [(0.9765625, -120.3, ""), (0.977, -120.31, ""), (0.9765625, -110, "origin"), (1.0, -120.3, "spacing")],
)
def test_nifti_files_on_other_grids_get_the_same_score_and_a_warning(score, spacing, origin, words):
    for name, seed, (step, start) in (("p.nii", 0, (0.9765625, -120.3)), ("t.nii", 1, (spacing, origin))):
        affine = np.diag([3, step, step, 1])
        affine[1, 3] = start
        write_nifti(Path(name), labels(seed, 5).numpy(), affine)
    report, err = score("p.nii t.nii --spatial-dims 3")
    assert report["mean"]["epr"] == expected(labels(0, 5), labels(1, 5), spatial_dims=3)
    assert re.fullmatch(f"epr: warning: p.nii: has another {words}.* than t.nii.*\n" if words else "", err)


def test_reversed_axes_are_called_so(score):
    save("p.npy", labels(0, 5))
    save("t.npy", labels(0, 5).permute(2, 1, 0))
    assert "axes' order differs" in score("p.npy t.npy --spatial-dims 3", 1)[1]
