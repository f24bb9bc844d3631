"""The page of `epr compare` in headless Chromium, at the widths of a phone, a tablet and a laptop."""

import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from epr_torch._cli import main
from tests.cli.folders import save_study

CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH, as from Debian's package")

# It gets one local file, and can look up no host. Its sandbox does not start for root.
FLAGS = [
    *("--headless", "--no-sandbox", "--disable-gpu", "--no-first-run", "--disable-background-networking"),
    *(
        "--disable-component-update",
        "--disable-sync",
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND",
    ),
]
WIDTHS = (320, 768, 1280)
# The page allows no script, so one that frames it does the measuring.
MEASURE = """<script>onload = () => document.body.textContent = JSON.stringify(Array.from(frames, frame => {
    const all = selector => [...frame.document.querySelectorAll(selector)], box = e => e.getBoundingClientRect();
    return {
        answer: all("h1")[0].innerText,
        pictures: all("img").map(picture => picture.naturalWidth > 0 && box(picture).width > 100),
        dots: all(".dots").map(dots => box(dots).width > 0),
        bars: all(".bar div").map(bar => box(bar).width > 60),
        outside: all("body *").filter(e => box(e).right > frame.innerWidth).map(e => e.outerHTML.slice(0, 80)),
        cut: all("td, th").filter(e => e.scrollWidth > e.clientWidth + 1).map(e => e.outerHTML.slice(0, 80)),
        loaded: frame.performance.getEntriesByType("resource").map(entry => entry.name),
    };
}))</script>"""


def measured(page):
    source = html.escape(page.read_text("utf-8"))
    frames = "".join(f'<iframe width="{width}" height="800" srcdoc="{source}"></iframe>' for width in WIDTHS)
    outer = page.with_name("outer.html")
    outer.write_text(f'<!DOCTYPE html><meta charset="utf-8">{MEASURE}<body>{frames}', "utf-8")
    call = [CHROMIUM, *FLAGS, f"--user-data-dir={page.with_name('profile')}", "--dump-dom", outer.as_uri()]
    shown = subprocess.run(call, capture_output=True, encoding="utf-8", timeout=300, check=True).stdout
    return json.loads(html.unescape(re.search("<body>(.*)</body>", shown, re.DOTALL)[1]))


def assert_reads_well(page, answer):
    for _, found in zip(WIDTHS, measured(page), strict=True):
        assert found["answer"] == answer
        assert found["outside"] == found["cut"] == found["loaded"] == []
        assert set(found["pictures"]) == set(found["dots"]) == set(found["bars"]) == {True}


def test_the_demo(tmp_path):
    assert main(["demo", "-o", str(tmp_path / "report.html")]) == 0
    assert_reads_well(tmp_path / "report.html", "Take detailed.")


def test_many_models_with_long_names_that_look_like_markup(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_study()
    best, *others = (f"<b>&amp;_{'segformer_b5_cityscapes_' * 3}{i}" for i in range(5))
    Path("good").rename(best)
    for name in others:
        shutil.copytree("bad", name)
    Path("names").write_text("\n".join(f"{'very_long_' * 6}{i}" for i in range(4)))
    assert (
        main(["compare", *others, best, "--target", "truth", "--class-names", "names", "-o", "report.html"]) == 0
    )
    assert_reads_well(tmp_path / "report.html", f"Take {best}.")
