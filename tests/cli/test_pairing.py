import os
import re
from pathlib import Path

import pytest

from tests.cli.folders import by_name, expected, labels, posix, save


@posix
def test_untidy_folders_score_like_tidy_ones(score, tidy):
    for junk in ("pred/._a.png", "pred/.DS_Store", "gt/Thumbs.db", "pred/.cache/a.png", "gt/README.txt"):
        Path(junk).parent.mkdir(exist_ok=True)
        Path(junk).write_text("junk")
    os.mkfifo("pred/pipe.png")
    Path("pred/a.png").rename("pred/a.PNG")
    Path("elsewhere").mkdir()
    Path("pred/b.png").rename("elsewhere/e\u0301 1.5.png")
    Path("pred/sub").symlink_to("../elsewhere")
    Path("elsewhere/circle").symlink_to("../pred")
    Path("gt/b.png").unlink()
    save("gt/sub/é 1.5.npy", labels(11))
    for side in ("pred", "gt"):
        Path(side, "c.png").rename(Path(side, os.fsdecode(b"c\xff\n.png")))
    report, err = score("pred gt --csv out.csv")
    assert by_name(report) == {"a": tidy["a"], "sub/é 1.5": tidy["b"], "c\\xff\\x0a": tidy["c"]}
    assert not err


def test_a_file_finds_its_target_in_a_folder(score, tidy):
    report, err = score("pred/b.png gt")
    assert (by_name(report), err) == ({"b": tidy["b"]}, "")


def test_targets_without_a_prediction_are_counted(score):
    Path("pred/a.png").unlink()
    assert score("pred gt")[1] == "epr: warning: Left out 1 target without a prediction: a.\n"


def test_an_extension_chooses_between_files_of_one_name(score, tidy):
    save("gt/b.npy", labels(0))
    assert by_name(score("pred gt --target-suffix .png")[0]) == tidy


def test_a_prediction_in_another_format_is_not_dropped_silently(score, tidy):
    Path("pred/b.png").unlink()
    save("pred/b.tga", labels(1))
    Path("pred/a.json").write_text("{}")  # beside its label file, so harmless
    report, _ = score("pred gt", status=1)
    assert by_name(report) == {name: tidy[name] for name in "ac"}
    assert [(error["name"], "b.tga" in error["message"]) for error in report["errors"]] == [("b", True)]


@pytest.fixture
def cityscapes():
    save("p/x/a_leftImg8bit.png", labels(0))
    save("t/x/a_gtFine_labelIds.png", labels(1))
    save("t/x/a_gtFine_color.png", labels(2))
    save("t/x/b_gtFine_color.png", labels(2))


@pytest.mark.usefixtures("cityscapes")
def test_names_that_end_differently_are_shown_with_the_flag(score):
    (error,) = score("p t", 1)[0]["errors"]
    assert re.search(r"a_gtFine_color.png, \S*a_gtFine_labelIds.png\. .*--target-suffix", error["message"])


@pytest.mark.usefixtures("cityscapes")
@pytest.mark.parametrize("extension", ["", ".png"])
def test_suffixes(score, extension):
    report, err = score(f"p t --pred-suffix _leftImg8bit --target-suffix _gtFine_labelIds{extension}")
    assert (by_name(report), err) == ({"x/a": expected(labels(0), labels(1))}, "")


def move(name, folder):
    Path(folder).mkdir(exist_ok=True)
    Path(name).rename(Path(folder, Path(name).name))


def test_flat_results_find_their_targets_in_a_folder_per_city(score, tidy):
    move("gt/a.png", "gt/bonn")
    move("gt/b.png", "gt/ulm")
    report, err = score("pred gt")
    assert (by_name(report), err) == (tidy, "")


def test_results_in_subfolders_find_flat_targets(score, tidy):
    move("pred/a.png", "pred/bonn")
    assert by_name(score("pred gt")[0])["bonn/a"] == tidy["a"]


def test_a_file_finds_its_target_in_a_subfolder(score, tidy):
    move("gt/a.png", "gt/bonn")
    assert by_name(score("pred/a.png gt")[0]) == {"a": tidy["a"]}


@pytest.mark.parametrize("twin", ["gt/ulm/a.png", "pred/ulm/a.png"])
def test_a_base_name_that_is_not_unique_pairs_nothing(score, twin):
    move("gt/a.png", "gt/bonn")
    save(twin, labels(3))
    assert list(by_name(score("pred gt", 1)[0])) == ["b", "c"]


def test_images_of_different_cities_do_not_pair(score):
    move("gt/a.png", "gt/bonn")
    move("pred/a.png", "pred/ulm")
    assert [error["name"] for error in score("pred gt", 1)[0]["errors"]] == ["ulm/a"]


@pytest.mark.parametrize("extension", [".gif", ".pgm", ".webp"])
def test_other_image_formats_pair(score, tidy, extension):
    Path("pred/b.png").unlink()
    save(f"pred/b{extension}", labels(1))
    assert by_name(score("pred gt")[0]) == tidy


def test_previews_and_scans_give_way_to_label_files_of_their_name(score, tidy):
    save("pred/a.gif", labels(7))
    save("gt/b.nii.gz", labels(7))
    report, err = score("pred gt")
    assert (by_name(report), err) == (tidy, "")


def test_a_preview_without_a_target_only_warns(score, tidy):
    save("pred/movie.gif", labels(7))
    report, err = score("pred gt")
    assert by_name(report) == tidy
    assert re.fullmatch(r"epr: warning: Left out 1 file without a target: pred.movie\.gif\.\n", err)


def test_a_folder_of_nothing_but_such_files_is_a_wrong_call(epr):
    save("p/a_seg.nii.gz", labels(0))
    assert re.search("No file of p has a target.*--pred-suffix", epr("score p gt", 2).err)


@pytest.mark.parametrize("suffix", ["_seg", "_seg.nii.gz"])
def test_nii_gz_is_one_extension(score, tidy, suffix):
    save("p/a_seg.nii.gz", labels(0))
    assert by_name(score(f"p gt --pred-suffix {suffix}")[0]) == {"a": tidy["a"]}
