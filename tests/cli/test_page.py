"""What the page of `epr compare` holds. tests/recipes/test_browser.py opens it."""

import base64
import io
import json
import re
import signal
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from epr_torch._cli.page import charts, gallery
from epr_torch._cli.pairing import find_photographs
from tests.cli.folders import posix, save, save_study


class Page(HTMLParser):
    def __init__(self, path="out.html"):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(Path(path).read_text("utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += f" {data}"

    def pictures(self, alt):
        sources = [own["src"] for tag, own in self.elements if tag == "img" and own["alt"] == alt]
        return [np.asarray(Image.open(io.BytesIO(base64.b64decode(s.partition(",")[2]))), int) for s in sources]


def assert_has_no_gaps():
    assert not re.search(r"\b(nan|None)\b", re.sub('"data:.*?"', "", Path("out.html").read_text("utf-8")))


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr("epr_torch.plot._pictures._LONG_SIDE", 64)


def test_it_goes_from_the_answer_to_its_causes_and_loads_nothing(epr):
    save_study()
    call = "compare bad good --target truth --num-classes 4 --json -o out.html"
    _, good = json.loads(epr(call).out)["models"]
    page = Page()
    order = [
        "Take good",
        "good {mean:.3f} {low:.3f} to {high:.3f}".format(**good["scores"]["epr"]),
        "border EPR {mean:+.3f} {low:+.3f} to {high:+.3f} 6 won".format(**good["against_first"]["border_epr"]),
        "not that of training seeds",
        "Image by image",
        "good {merge:.1%} {split:.1%} {epr:.3f}".format(**good["classes"][2]),
        "Where the models differ most",
        "The worst images",
        f"epr {call}",
    ]
    assert sorted(order, key=page.text.index) == order
    links = [value for _, own in page.elements for key, value in own.items() if key in ("src", "href")]
    assert all(link.startswith(("#", "data:image/")) for link in links)
    assert not re.search(r"url\(|@import|<script", Path("out.html").read_text("utf-8"))


def test_it_shows_the_right_images_and_where_each_lost(epr):
    halves = torch.arange(32).expand(24, 32) // 16
    for name in "abcdefghijkl":
        for folder in ("t", "p", "q"):
            save(f"{folder}/{name}.png", halves)
    save("q/k.png", 0 * halves)
    for folder in "pq":
        save(f"{folder}/h.png", torch.arange(32).expand(24, 32) // 2)
    Path("photos").mkdir()
    Image.fromarray(np.uint8(halves[..., None] * torch.tensor([255, 0, 0]))).save("photos/k_rgb.png")
    assert "no photograph of 11 images" in epr("compare p q --target t --images photos -o out.html").err
    page = Page()
    assert re.search(r"differ most.*? 1 k .*The worst images.*? 2 h ", page.text)
    [photograph] = page.pictures("photograph")
    assert photograph[24, -4] == pytest.approx([255, 0, 0], abs=20)
    merged, split, *_ = (picture[24, 30] for picture in page.pictures("Where q lost"))
    assert merged[0] > merged[2] + 50
    assert split[2] > split[0] + 50
    assert page.pictures("Where p lost")[0][24, 28].min() > 240


@posix
def test_names_stay_text(epr):
    name = "<u a=\"'&lt{{ 7 * 7 }}>"
    Path("names").write_text("\n".join(f"{i}{name}" for i in range(4)))
    for folder in ("pred", "gt"):
        Path(folder, "a.png").rename(f"{folder}/{name}\udcff.png")
    Path(f"pred/stray{name}.png").touch()
    Path("pred").rename(name)
    call = ["compare", name, name, "--target", "gt", "--class-names", "names", "--group", f"(.)|{name}"]
    epr([*call, "-o", "out.html"], 1)
    page = Page()
    assert "u" not in dict(page.elements)
    assert all(text in page.text for text in (f"{name} (2)", f"3{name}", f"{name}\\xff", f"stray{name}:"))


@pytest.mark.parametrize("flags", ["--pairs all", "--spatial-dims 3", "--ignore-index 1 2 3"])
def test_one_model_alone(epr, flags):
    epr(f"compare pred --target gt {flags} -o out.html")
    page = Page()
    assert len(page.pictures("Where pred lost")) == 3
    assert_has_no_gaps()


def test_a_score_that_no_image_has_is_left_out_of_the_verdict(epr):
    maps = save_study()
    for i, target in enumerate(maps["truth"]):
        dots = torch.full_like(target, 255)
        dots[::6, ::6] = target[::6, ::6]
        save(f"truth/v{i // 2}_{i % 2}.png", dots)
    out = epr("compare bad truth --target truth --ignore-index 255 --pairs all -o out.html").out
    assert "truth is better than bad on every score." in out
    assert "nan" not in out
    assert_has_no_gaps()


def test_a_bad_photograph_costs_only_itself(epr):
    save("photos/a.png", torch.zeros(5, 50))
    save("photos/b.png", torch.zeros(24, 32))
    assert "a.png: the image has the shape" in epr("compare pred --target gt --images photos -o out.html").err
    assert len(Page().pictures("photograph")) == 1


def test_a_photographs_own_name_comes_before_one_with_an_ending():
    for name in ("a_1.jpg", "a.jpg", "city/b_leftImg8bit.png", "c.txt"):
        Path("photos", name).parent.mkdir(parents=True, exist_ok=True)
        Path("photos", name).touch()
    found = find_photographs(Path("photos"), ["a", "b", "c"])
    assert {name: Path(path).name for name, path in found.items()} == {"a": "a.jpg", "b": "b_leftImg8bit.png"}


def test_pictures_shrink_to_their_share_of_the_page(epr, monkeypatch):
    monkeypatch.setattr(gallery, "_MOST_BYTES", 9000)
    epr("compare pred gt --target gt -o out.html")
    assert 3000 < sum(len(own["src"]) for tag, own in Page().elements if tag == "img") <= 9000


def test_a_chart_does_not_grow_with_the_images():
    x, y = np.random.default_rng(0).random((2, 50_000))
    chart = charts.scatter(np.r_[0, x], np.r_[1, y], [0])
    assert len(chart.dots) <= 101**2
    assert chart.marked == {0: [0, 0]}


def test_without_matplotlib_nothing_is_scored(epr, monkeypatch):
    monkeypatch.delitem(sys.modules, "epr_torch.plot")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    out, err = epr("compare pred --target gt -o out.html", 2)
    assert "pip install matplotlib" in err
    assert not out


@posix
def test_an_interrupted_run_leaves_the_earlier_report(epr, monkeypatch):
    for name in ("out.html", "out.csv"):
        Path(name).write_text("old")
    monkeypatch.setattr(charts, "scatter", lambda *_: signal.raise_signal(signal.SIGTERM))
    epr("compare pred --target gt -o out.html --csv out.csv", 143)
    assert Path("out.html").read_text() == Path("out.csv").read_text() == "old"
