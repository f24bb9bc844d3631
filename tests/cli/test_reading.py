"""How the commands read their files: planes, thresholds, keys, colours, and what they warn of."""

import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import io, ndimage

from epr_torch._cli.work import Reader
from tests.cli.folders import by_name, expected, labels, posix, save
from tests.io.files import write_nifti, write_tiff
from tests.scenes import blobs


def replace(old, new, maps):
    Path(old).unlink()
    save(new, maps)


def break_link(path):
    Path(path).unlink()
    Path(path).symlink_to("nowhere")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda: Path("gt/b.png").unlink(), "pred.b.png has no target"),
        (lambda: Path("gt/b.png").write_bytes(b""), "gt.b.png: is empty"),
        (lambda: os.truncate("pred/b.png", 80), "pred.b.png: is truncated"),
        (lambda: save("pred/b.png", labels(0).T), "32 high by 24 wide.*24 high by 32 wide"),
        (lambda: save("pred/b.png", blobs(40, 40)), "pred.b.png: .*--max-pixels"),
        (lambda: save("gt/b.npy", labels(0)), "b.npy and gt.b.png have the same name.*--target-suffix"),
        (lambda: save("pred/b.npy", labels(0)), "same name.*--pred-suffix"),
        (
            lambda: replace("pred/b.png", "pred/b.npy", labels(0, 2)),
            "pred.b.npy: holds 2 maps.*--spatial-dims 3",
        ),
        pytest.param(lambda: break_link("pred/b.png"), "pred/b.png: No such file", marks=posix),
    ],
)
def test_a_bad_input_is_named_and_the_rest_is_scored(score, tidy, damage, cause):
    damage()
    report, err = score("pred gt --max-pixels 1599", 1)
    (error,) = report["errors"]
    assert error["name"] == "b"
    assert re.search(cause, error["message"])
    assert err == f"epr: error: b: {error['message']}\n"
    assert by_name(report) == {"a": tidy["a"], "c": tidy["c"]}


def test_lossy_files_get_a_line_each_and_then_a_count(score):
    for i in range(5):
        save(f"lossy/{i}.jpg", labels(i))
        save(f"clean/{i}.png", labels(i))
    *named, rest = score("lossy clean")[1].splitlines()
    assert [bool(re.match(r"epr: warning: lossy.\d\.jpg: JPEG", line)) for line in named] == [True] * 3
    assert "2 more files" in rest


def test_running_out_of_memory_costs_one_image(score, monkeypatch):
    def image(self, pair, real=Reader.image):
        if pair.name == "b":
            torch.empty(1 << 60, dtype=torch.uint8)
        return real(self, pair)

    monkeypatch.setattr(Reader, "image", image)
    report, err = score("pred gt", 1)
    assert list(by_name(report)) == ["a", "c"]
    assert "not enough memory" in err


PLANES = torch.stack([labels(5) == k for k in range(4)]).long()


@pytest.mark.parametrize("on", [1, 255])
def test_planes_that_look_one_hot_must_be_declared(score, on):
    save("t.tif", PLANES * on)
    (error,) = score("pred/a.png t.tif", 1)[0]["errors"]
    assert re.match(r"t\.tif: .*--input-format one-hot.*--input-format annotators", error["message"])


@pytest.mark.parametrize("targets", ["t.npy --input-format annotators", "0.png 1.png 2.png 3.png"])
def test_binary_annotators_are_declared_or_in_separate_files(score, targets):
    save("t.npy", PLANES)
    for k in range(4):
        save(f"{k}.png", PLANES[k])
    assert score(f"pred/a.png {targets}")[0]["mean"]["epr"] == expected(
        labels(0), PLANES, input_format="annotators"
    )


@pytest.mark.parametrize(("on", "flags"), [(1, ""), (255, ""), (0.75, "--target-threshold 0.5")])
def test_a_one_hot_target_whose_ignored_label_is_a_plane(score, on, flags):
    save("t.tif", PLANES * on)
    report, err = score(f"pred/a.png t.tif --input-format one-hot --ignore-index 0 {flags}")
    assert (report["mean"]["epr"], err) == (expected(labels(0), labels(5), ignore_index=0), "")


@pytest.mark.parametrize("flags", ["", "--target-threshold 0.5"])
def test_the_pixels_in_no_plane_are_left_out_only_by_minus_one(score, flags):
    save("t.tif", PLANES[:3])
    line = f"pred/a.png t.tif --input-format one-hot {flags}"
    assert score(line)[0]["mean"]["epr"] == expected(labels(0), labels(5))
    assert score(f"{line} --ignore-index -1")[0]["mean"]["epr"] == expected(labels(0), labels(5), ignore_index=3)


@pytest.mark.parametrize("on", [1, 255])
def test_a_one_hot_prediction(score, on):
    save("p.tif", PLANES * on)
    assert score("p.tif gt/a.png --input-format one-hot")[0]["mean"]["epr"] == expected(labels(5), labels(10))


@pytest.mark.parametrize(
    ("name", "values", "threshold"),
    [("p.png", labels(0) * 85, 85), ("p.npy", labels(0) / 10, 0.1), ("p.tif", labels(0) - 2.25, -1.25)],
)
def test_a_threshold_splits_above_its_own_value(score, name, values, threshold):
    save(name, values)
    report, err = score(f"{name} gt/a.png --threshold {threshold}")
    assert (report["mean"]["epr"], err) == (expected(labels(0) > 1, labels(10)), "")


def test_fractions_are_refused_with_the_flag(score):
    save("p.npy", labels(0) / 10)
    assert "--threshold" in score("p.npy gt/a.png --target-threshold 1", 1)[1]


@pytest.mark.parametrize("ignored", [0, 1, 255])
def test_the_targets_threshold_comes_after_ignoring(score, ignored):
    save("t.png", torch.tensor([ignored, 60, 100, 200])[labels(5)])
    report, err = score(f"pred/a.png t.png --target-threshold 127 --ignore-index {ignored}")
    target = torch.tensor([9, 0, 0, 1])[labels(5)]
    assert (report["mean"]["epr"], err) == (expected(labels(0), target, ignore_index=9), "")


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--threshold 127", "No value is above --threshold 127"),
        ("--target-threshold -1", "Every value is above --target"),
    ],
)
def test_a_threshold_that_splits_nothing_warns(score, flags, words):
    assert words in score(f"pred gt {flags}")[1]


def test_smooth_edges_warn_until_they_are_thresholded(score):
    save(
        "p.png", torch.from_numpy(ndimage.gaussian_filter(255.0 * (blobs(24, 32, noise=0) > 1).numpy(), 1)).round()
    )
    assert re.match(r"epr: warning: p\.png: looks anti-aliased.*--threshold 127", score("p.png gt/a.png")[1])
    assert not score("p.png gt/a.png --threshold 127")[1]


def test_each_side_has_its_key(score):
    np.savez("p.npz", first=labels(1), second=labels(2))
    io.savemat("t.mat", {"first": labels(3).numpy(), "second": labels(4).numpy()})
    assert score("p.npz t.mat --pred-key second --target-key first")[0]["mean"]["epr"] == expected(
        labels(2), labels(3)
    )


COLOURS = np.uint8([[0, 0, 0], [0xE0, 0xE0, 0xC0], [0xC0, 0xE0, 0xE0], [128, 0, 0]])


def save_with_palette(path, indices, colours):
    image = Image.fromarray(np.uint8(indices.numpy()))
    image.putpalette(colours.tobytes())
    image.save(path)


@pytest.mark.parametrize("extension", ["png", "tif", "gif", "bmp"])
def test_a_colour_is_found_file_by_file(score, extension):
    """It is label 1 in one palette, label 2 in the other, and no label of the array."""
    first, second, third, fourth = labels(5, 4)
    save_with_palette(f"1.{extension}", first, COLOURS)
    save_with_palette(f"2.{extension}", 3 - second, COLOURS[::-1])
    Image.fromarray(COLOURS[third.numpy()]).save("3.png")
    save("4.npy", fourth - 2)
    report, err = score(f"pred/a.png 1.{extension} 2.{extension} 3.png 4.npy --ignore-index #e0e0c0")
    target = torch.stack([first, second, third, fourth + 10])
    assert (report["mean"]["epr"], err) == (expected(labels(0), target, ignore_index=1), "")


@pytest.mark.parametrize(
    ("values", "colour"),
    [
        (np.uint8([255, 1, 2, 3]), "#FFFFFF"),
        (np.uint16([0, 1, 2, 3]), "#000000"),
        (np.uint8([[9] * 3, [1] * 3, [2] * 3, [3] * 3]), "#090909"),
    ],
)
def test_a_grey_is_a_colour(score, values, colour):
    Image.fromarray(values[labels(5).numpy()]).save("t.png")
    report, _ = score(f"pred/a.png t.png --ignore-index {colour}")
    assert report["mean"]["epr"] == expected(labels(0), labels(5), ignore_index=0)


def test_labels_and_colours_are_ignored_together(score):
    save_with_palette("t.png", labels(5), COLOURS)
    report, _ = score("pred/a.png t.png --ignore-index 3 #E0E0C0")
    assert report["mean"]["epr"] == expected(labels(0), labels(5), ignore_index=(1, 3))


@pytest.mark.parametrize("ignored", ["255", "#123456"])
def test_ignoring_what_matches_no_pixel_warns_once(score, ignored):
    Image.fromarray(np.uint8([[255, 255, 255], *COLOURS[1:]])[labels(5).numpy()]).save("gt/a.png")
    [line] = score(f"pred gt --ignore-index {ignored}")[1].splitlines()
    assert line.startswith("epr: warning: --ignore-index matches no pixel")


def test_one_match_in_the_run_is_enough(score):
    save("gt/c.png", labels(5) * 85)
    assert not score("pred gt --ignore-index 254 255")[1]


def test_ignoring_the_foreground_of_binary_masks_warns_once(score):
    for name in "abc":
        save(f"gt/{name}.png", 255 * (labels(5) > 1))
    [line] = score("pred gt --ignore-index 255")[1].splitlines()
    assert line.startswith("epr: warning: --ignore-index leaves only one label")


def test_an_image_of_background_and_void_among_others_is_ordinary(score):
    save("gt/a.png", 255 * (labels(5) > 1))
    assert not score("pred gt --ignore-index 255")[1]


@pytest.mark.parametrize(("flags", "warns"), [("", True), ("--input-format annotators", False)])
def test_a_stack_that_is_taken_for_annotators_names_the_flag(score, flags, warns):
    write_tiff("t.tif", labels(5, 6).byte().numpy(), imagej=True, metadata={"axes": "ZYX"})
    assert bool(re.search(r"6 slices.* pass --spatial-dims 3", score(f"pred/a.png t.tif {flags}")[1])) == warns


def test_volumes_of_different_depths_are_an_error(score):
    save("p.npy", labels(0, 5))
    save("t.npy", labels(0, 6))
    assert "5 deep by 24 high by 32 wide, and t.npy is 6 deep" in score("p.npy t.npy --spatial-dims 3", 1)[1]


def test_orientations_that_differ_are_an_error(score):
    save("p.nii", labels(0, 5))
    write_nifti(Path("t.nii"), labels(0, 5).numpy(), np.diag([-1, -1, 1, 1]))
    assert "p.nii is RAS, and t.nii is LPS" in score("p.nii t.nii --spatial-dims 3", 1)[1]


@pytest.mark.parametrize("files", ["a.nii a.npy", "a.npy a.nii"])
def test_an_orientation_on_one_side_only_warns(score, files):
    save("a.nii", labels(0, 5))
    save("a.npy", labels(0, 5))
    report, err = score(f"{files} --spatial-dims 3")
    assert report["mean"]["epr"] == 1
    assert err.startswith("epr: warning: a.nii: has the orientation RAS, and a.npy has none.")
