"""`--num-classes` and `--class-names`."""

import re
from pathlib import Path

import pytest
import torch

from epr_torch.functional import class_confusion
from tests.cli.folders import class_scores, labels, save

NAMES = ["sky", "café", "person, rider", 'a "b"']


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--pairs all", {"pairs": "all"}),
        ("--window 5 --ignore-index 1", {"window": 5, "ignore_index": 1}),
    ],
)
def test_the_classes_tables_are_pooled_over_the_images(score, flags, options):
    report, _ = score(f"pred gt --num-classes 5 {flags}")
    preds, targets = (torch.stack([labels(first + i) for i in range(3)]) for first in (0, 10))
    tables = class_confusion(preds, targets, 5, **options).sum(0).tolist()
    assert report["classes"] == [
        pytest.approx({"name": str(label), **class_scores(table)}) for label, table in enumerate(tables)
    ]
    assert report["classes"][4]["epr"] is None
    assert report["images"] == score(f"pred gt {flags}")[0]["images"]


def test_the_table_has_each_class_and_their_mean(epr, score):
    Path("names").write_text("w\nx\ny\nz\nabsent")
    *classes, _ = score("pred gt --class-names names")[0]["classes"]
    header, *rows, absent, mean = epr("score pred gt --class-names names").out.split("\n\n")[-1].splitlines()
    assert header.split() == ["class", "score", "merge", "split"]
    assert [row.split() for row in rows] == [
        [name, *(f"{own[key]:.4f}" for key in ("epr", "merge", "split"))]
        for name, own in zip("wxyz", classes, strict=True)
    ]
    assert absent.split() == ["absent", "-", "-", "-"]
    assert mean.split()[-1] == f"{sum(own['epr'] for own in classes) / 4:.4f}"


@pytest.mark.parametrize("stray", [255, -3])
def test_a_label_that_is_no_class_is_an_error_unless_it_is_ignored(score, stray):
    Path("gt/b.png").unlink()
    save("gt/b.npy", labels(11).masked_fill(labels(11) == 0, stray))
    report, err = score("pred gt --num-classes 4", 1)
    assert [image["name"] for image in report["images"]] == ["a", "c"]
    assert re.search(rf"b: .*{stray}.*--num-classes.*--ignore-index", err)
    assert len(score(f"pred gt --num-classes 4 --ignore-index {stray}")[0]["images"]) == 3


@pytest.mark.parametrize(
    "content",
    [
        "\n".join(NAMES).encode(),
        "\r\n".join([*NAMES, "", " ", ""]).encode("utf-8-sig"),
        "\r".join(NAMES).encode("cp1252"),
        "\r\n".join(f" {name}\t" for name in NAMES).encode("utf-16"),
        'sky,,\ncafé,,\n"person, rider",,\n"a ""b""",,\n,,\n'.encode(),
        '"sky";""\n"café";""\n"person, rider";""\n"a ""b""";""\n'.encode(),
    ],
    ids=["plain", "notepad", "excel", "unicode", "empty-cells", "all-quoted"],
)
def test_names_as_editors_and_spreadsheets_save_them(score, content):
    Path("names").write_bytes(content)
    assert [row["name"] for row in score("pred gt --class-names names")[0]["classes"]] == NAMES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "has no names"),
        (b"a\n\nb", "no name in line 2"),
        (b"Class name\na\nb", "heading 'Class name'"),
        (b"# my classes\na\nb", "heading"),
        (b"a,b,c", "several columns"),
        (b"id;name\n1;a\n2;b", "several columns"),
        (b"a\n128 0 0\tb", "several columns.* in line 2"),
        (b"1 a\n2 b", "numbers beside its names"),
        (b"names:\n  0: a\n  1: b", "heading"),
        (b'["a",\n"b"]', "JSON"),
        (b"PK\x03\x04\x14\x00", "is not text"),
        (b"a\nb", "--num-classes is 4, but names has 2 names"),
    ],
)
def test_what_could_shift_the_names_is_refused(epr, content, cause):
    Path("names").write_bytes(content)
    assert re.search(cause, epr("score pred gt --class-names names --num-classes 4", 2).err)
