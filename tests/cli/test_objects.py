"""Files of object masks, and the output folders of particular tools."""

import numpy as np
import pytest
import torch

from tests.cli.folders import expected, labels, save
from tests.reference import objects_as_labels

PREDS, TARGET = labels(1, 5) == 0, torch.stack([labels(5) == k for k in range(1, 4)])
TARGET[:2, 0, 0] = True
PRED_MAP, TARGET_MAP = objects_as_labels(PREDS), objects_as_labels(TARGET)
OBJECTS = "--input-format objects"


@pytest.mark.parametrize(
    ("pred", "flags", "pred_map"),
    [
        (PREDS, "", PRED_MAP),
        (PRED_MAP, "", PRED_MAP),
        (0.2 + 0.6 * PREDS[:, None], "--threshold 0.5", PRED_MAP),
        (PREDS[:0, None], "", 0 * PRED_MAP),
    ],
    ids=["masks", "a label map", "probabilities", "nothing detected"],
)
def test_predictions(score, pred, flags, pred_map):
    save("p.npy", pred)
    save("t.tif", TARGET.byte() * 255)
    report, err = score(f"p.npy t.tif {OBJECTS} {flags}")
    assert (report["mean"]["epr"], report["images"][0]["annotators"], err) == (
        expected(pred_map, TARGET_MAP),
        1,
        "",
    )


@pytest.mark.parametrize("flags", ["", "--target-threshold 127"])
def test_the_background_can_be_ignored(score, flags):
    save("t.tif", TARGET.byte() * 255)
    report, _ = score(f"pred/a.png t.tif {OBJECTS} --ignore-index 0 {flags}")
    assert report["mean"]["epr"] == expected(labels(0), TARGET_MAP, ignore_index=0)


def test_undeclared_masks_are_told_of_the_flag(score):
    for name in "abcde":
        save(f"pred/{name}.png", labels(0))
        save(f"masks/{name}.npy", TARGET)
    err = score("pred masks")[1]
    assert (err.count(OBJECTS), "2 more files" in err, "input_format" in err) == (3, True, False)
    assert OBJECTS in score("masks/a.npy gt/a.png", 1)[1]
    assert not score("pred masks --input-format annotators")[1]


def test_a_file_for_each_mask_warns(score):
    for k, mask in enumerate(TARGET):
        save(f"{k}.png", mask)
    assert "Separate files are always annotators" in score(f"pred/a.png 0.png 1.png 2.png {OBJECTS}")[1]


def test_nnu_nets_probabilities_point_to_the_labels_beside_them(score):
    pred, target = labels(1, 3).byte(), labels(2, 3).byte()
    save("out/case.nii.gz", pred)
    save("truth/case.nii.gz", target)
    np.savez("out/case.npz", probabilities=np.full((2, 3, 24, 32), 0.5))
    assert "out/case.nii.gz instead, pass --pred-suffix .nii.gz" in score("out truth --spatial-dims 3", 1)[1]
    assert "out/case.nii.gz instead, pass --target-suffix .nii.gz" in score("truth out --spatial-dims 3", 1)[1]
    report, _ = score("out truth --spatial-dims 3 --pred-suffix .nii.gz")
    assert report["mean"]["epr"] == expected(pred, target, spatial_dims=3)
