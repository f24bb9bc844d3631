import csv
import json
import os
import re
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import io, ndimage

import epr_torch
from epr_torch import _cli
from epr_torch._cli import score as score_command
from epr_torch._cli.errors import Problems
from epr_torch._cli.pairing import Pair
from epr_torch._cli.streaming import stream
from epr_torch.functional import epr_terms, extended_probabilistic_rand
from tests.scenes import blobs

ROOT = Path(__file__).parents[2]
posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's files, terminals and signals")


def labels(seed, *planes):
    return blobs(*planes, 24, 32, seed=seed)


def save(path, maps):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        np.save(path, maps.numpy())
    else:
        Image.fromarray(maps.numpy().astype(np.uint8)).save(path)


def expected(pred, target, **options):
    return pytest.approx(extended_probabilistic_rand(pred, target, **options).item(), abs=1e-6)


def by_name(report, key="epr"):
    return {image["name"]: image[key] for image in report["images"]}


@pytest.fixture(autouse=True)
def tidy(tmp_path, monkeypatch):
    """Images a, b and c in the folders pred and gt. Gives their scores."""
    monkeypatch.chdir(tmp_path)
    for i, name in enumerate("abc"):
        save(f"pred/{name}.png", labels(i))
        save(f"gt/{name}.png", labels(10 + i))
    return {name: expected(labels(i), labels(10 + i)) for i, name in enumerate("abc")}


@pytest.fixture
def epr(capsys):
    def run(line, status=0):
        returned = _cli.main(line.split() if isinstance(line, str) else list(map(str, line)))
        printed = capsys.readouterr()
        assert returned == status, printed.err
        return printed

    return run


@pytest.fixture
def score(epr):
    def run(line, status=0):
        out, err = epr(f"score {line} --json", status)
        return json.loads(out, parse_constant=pytest.fail), err

    return run


def test_demo_prints_what_the_manual_shows_without_matplotlib(epr, monkeypatch):
    monkeypatch.setitem(sys.modules, "epr_torch.plot", None)
    out, err = epr("demo")
    table = out.split("\n\n")[1]
    assert table in (ROOT / "docs/cli.md").read_text()
    good, over, under, trivial = (list(map(float, line.split()[2:])) for line in table.splitlines()[1:])
    assert good[0] > max(over[0], under[0]) > min(over[0], under[0]) > trivial[0]
    assert over[2] < good[2]
    assert trivial[3] == 0 < under[3] < good[3]
    assert not err


def test_json_format(score):
    report, err = score("pred gt")
    assert not err
    assert list(report) == ["version", "settings", "mean", "images", "errors"]
    assert (report["version"], report["errors"]) == (epr_torch.__version__, [])
    assert report["settings"] == {
        **{"alpha": 0.55, "beta": 0.55 / 10, "regions": "label", "granularity": None, "pairs": "awps"},
        **{"ignore_index": [], "input_format": "index", "backend": "auto", "device": "cpu"},
        **{"pred_suffix": "", "target_suffix": "", "max_pixels": 2**28},
    }
    for i, image in enumerate(report["images"]):
        terms = {key: value.item() for key, value in epr_terms(labels(i), labels(10 + i))._asdict().items()}
        rest = {"name": "abc"[i], "pr": (terms["epr"] + 1) / 2, "annotators": 1}
        assert image == pytest.approx(terms | rest, abs=1e-6)
    keys = ("epr", "pr", "rpp", "rmm", "rpm")
    assert report["mean"] == pytest.approx({key: sum(by_name(report, key).values()) / 3 for key in keys})


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--alpha 0.9 --beta 0.3", {"alpha": 0.9, "beta": 0.3}),
        ("--regions connected", {"regions": "connected"}),
        ("--granularity 8 20 --backend torch", {"granularity": (8, 20)}),
        ("--pairs all", {"pairs": "all"}),
        ("--ignore-index -1", {"ignore_index": -1}),
        ("--ignore-index -1,2", {"ignore_index": (-1, 2)}),
        ("--ignore-index 2 -1", {"ignore_index": (-1, 2)}),
        ("--ignore-index=-1 --ignore-index 2", {"ignore_index": (-1, 2)}),
    ],
)
def test_options_before_and_after_the_paths(score, flags, options):
    target = labels(5, 3) - 1
    save("t.npy", target)
    assert expected(labels(0), target).expected != expected(labels(0), target, **options)
    for line in (f"{flags} pred/a.png t.npy", f"pred/a.png t.npy {flags}"):
        assert by_name(score(line)[0]) == {"a": expected(labels(0), target, **options)}


def test_a_folder_named_by_a_number_is_not_an_ignored_label(score, tidy):
    Path("pred").rename("2")
    assert by_name(score("--ignore-index 255 2 gt")[0]) == tidy


def test_what_is_missing_is_null_and_left_out_of_the_mean(score):
    save("gt/b.png", torch.full((24, 32), 255))
    report, err = score("pred gt --ignore-index 255 --pairs all --csv out.csv")
    a, b, c = report["images"]
    assert (b["epr"], b["pr"], a["rpp"], a["num_pairs"], report["mean"]["rmm"]) == (None,) * 5
    assert report["mean"]["epr"] == (a["epr"] + c["epr"]) / 2
    assert "Left 1 image out of the mean" in err
    assert Path("out.csv").read_text().splitlines()[2] == "b,,,,,,,1"


def test_table_shows_the_mean_and_the_five_worst(epr, score):
    for i in range(4):
        save(f"pred/{i}.png", labels(20 + i))
        save(f"gt/{i}.png", labels(30 + i))
    report, _ = score("pred gt")
    header, mean, _, _, *worst = epr("score pred gt").out.splitlines()
    assert header.split() == ["EPR", "PR", "RPP", "RMM", "RPM", "annotators"]
    assert mean.split() == ["mean", "of", "7", "images", *(f"{value:.4f}" for value in report["mean"].values())]
    assert [line.split()[0] for line in worst] == sorted(by_name(report), key=by_name(report).get)[:5]


def test_csv_equals_json_and_holds_no_formula(score):
    for name in ("=1+1", "@x", "-1", "+1", 'é, "q"'):
        save(f"pred/{name}.png", labels(1))
        save(f"gt/{name}.png", labels(2))
    report, _ = score("pred gt --csv out.csv")
    with Path("out.csv").open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["name", "epr", "pr", "rpp", "rmm", "rpm", "num_pairs", "annotators"]
    assert [row[0] for row in rows] == ["'+1", "'-1", "'=1+1", "'@x", "a", "b", "c", 'é, "q"']
    assert [list(map(float, row[1:])) for row in rows] == [list(image.values())[1:] for image in report["images"]]


def test_several_targets_are_annotators_whatever_their_dtypes(score):
    wide = labels(7, 2) * 70_000
    save("more/a.npy", wide)
    report, err = score("pred gt more")
    assert by_name(report, "annotators") == {"a": 3, "b": 1, "c": 1}
    assert by_name(report)["a"] == expected(labels(0), torch.cat([labels(10)[None], wide]))
    assert "more lacks 2 images, scored with fewer annotators: b, c." in err


def test_planes_that_look_one_hot_must_be_declared_but_separate_files_need_not(score):
    planes = torch.stack([labels(5) == k for k in range(4)]).long()
    save("t.npy", planes)
    for k in range(4):
        save(f"{k}.png", planes[k])
    (error,) = score("pred/a.png t.npy", 1)[0]["errors"]
    assert re.match(r"t\.npy: .*--input-format one-hot.*--input-format annotators", error["message"])
    as_annotators = {"a": expected(labels(0), planes, input_format="annotators")}
    assert by_name(score("pred/a.png t.npy --input-format annotators")[0]) == as_annotators
    assert by_name(score("pred/a.png 0.png 1.png 2.png 3.png")[0]) == as_annotators
    report, _ = score("pred/a.png t.npy --input-format one-hot --ignore-index 2")
    assert by_name(report) == {"a": expected(labels(0), labels(5), ignore_index=2)}
    assert by_name(score("t.npy gt/a.png --input-format one-hot")[0]) == {"t": expected(labels(5), labels(10))}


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


def test_suffixes(score):
    save("p/x/a_leftImg8bit.png", labels(0))
    save("t/x/a_gtFine_labelIds.png", labels(1))
    save("t/x/a_gtFine_color.png", labels(2))
    save("t/x/b_gtFine_color.png", labels(2))
    (error,) = score("p t", 1)[0]["errors"]
    assert re.search(r"a_gtFine_color.png, \S*a_gtFine_labelIds.png\. .*--target-suffix", error["message"])
    for extension in ("", ".png"):
        report, err = score(f"p t --pred-suffix _leftImg8bit --target-suffix _gtFine_labelIds{extension}")
        assert (by_name(report), err) == ({"x/a": expected(labels(0), labels(1))}, "")


def test_a_file_finds_its_target_in_a_folder(score, tidy):
    report, err = score("pred/b.png gt")
    assert (by_name(report), err) == ({"b": tidy["b"]}, "")


def test_targets_without_a_prediction_are_counted(score):
    Path("pred/a.png").unlink()
    assert score("pred gt")[1] == "epr: warning: Left out 1 target without a prediction: a.\n"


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
        (lambda: replace("pred/b.png", "pred/b.npy", labels(0, 2)), "pred.b.npy: holds 2 planes"),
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


def test_an_extension_chooses_between_files_of_one_name(score, tidy):
    save("gt/b.npy", labels(0))
    assert by_name(score("pred gt --target-suffix .png")[0]) == tidy


def test_lossy_files_get_a_line_each_and_then_a_count(score):
    for i in range(5):
        save(f"lossy/{i}.jpg", labels(i))
        save(f"clean/{i}.png", labels(i))
    *named, rest = score("lossy clean")[1].splitlines()
    assert [bool(re.match(r"epr: warning: lossy.\d\.jpg: JPEG", line)) for line in named] == [True] * 3
    assert "2 more files" in rest


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("score pred", "TARGET"),
        ("score pred nowhere", "nowhere: "),
        ("score empty gt", "empty has no label files"),
        ("score pred gt --target-suffix _x", "end in '_x'. It has a.png"),
        ("score pred gt/a.png", "both folders and target files"),
        ("score pred/a.png pred/b.png gt", "both folders and target files"),
        ("score pred gt --alpha nan", "--alpha must be positive"),
        ("score pred gt --beta 0.6", "--beta .* must be smaller"),
        ("score pred gt --granularity 1e300 1", "window"),
        ("score pred gt --ignore-index void", "must be integers"),
        ("score pred gt --max-pixels 0", "positive integer"),
        ("score pred gt --device gpu", "cannot use 'gpu'"),
        ("score pred gt --device cuda:99", "cannot use 'cuda:99'"),
        ("score pred gt --device meta", "cannot use 'meta'"),
        ("score pred gt --csv nowhere/out.csv", "Cannot write nowhere"),
        ("score pred gt --csv gt", "is a folder"),
        ("score pred gt --csv pred/../gt/a.png", "one of the inputs"),
        ("score pred/a.png gt --csv gt/b.png", "one of the inputs"),
        ("explain pred gt -o out.png", "is a folder"),
        ("explain pred/a.png gt -o pred/a.png", "one of the inputs"),
        ("explain pred/a.png gt -o gt/b.png", "one of the inputs"),
        ("explain pred/a.png gt -o out.txt", "picture format"),
        ("demo -o nowhere/out.png", "Cannot write"),
    ],
)
def test_a_wrong_call_does_no_work(epr, monkeypatch, line, cause):
    Path("empty").mkdir()
    monkeypatch.setattr("epr_torch._cli.scoring.read_labels", lambda *_, **__: pytest.fail("read a file"))
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    out, err = epr(line, 2)
    assert re.search(cause, err)
    assert not out
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


@pytest.mark.parametrize("command", ["demo", "score", "explain"])
def test_help_has_examples_that_parse(epr, command):
    examples = re.findall(rf"^  epr ({command}[^>\n]*)", epr(f"{command} --help").out, re.MULTILINE)
    assert {_cli._parser().parse_args(example.split()).command for example in examples} == {command}


@posix
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
@pytest.mark.parametrize("moment", ["epr_torch._cli.score.mean_scores", "shutil.copymode"])
def test_a_signal_leaves_the_old_report(epr, monkeypatch, number, status, moment):
    Path("out.csv").write_text("old")
    monkeypatch.setattr(moment, lambda *_: signal.raise_signal(number))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    try:
        assert epr("score pred gt --csv out.csv", status).err == "epr: error: interrupted\n"
    finally:
        signal.signal(signal.SIGINT, before)
    assert Path("out.csv").read_text() == "old"
    assert sorted(path.name for path in Path().iterdir()) == ["gt", "out.csv", "pred"]


def test_a_full_disk_keeps_the_old_file_and_still_prints_the_result(score, monkeypatch, tidy):
    def half(path, content):
        path.write_text("name,e")
        raise OSError(28, "No space left on device")

    Path("out.csv").write_text("old")
    monkeypatch.setattr(Path, "write_bytes", half)
    report, err = score("pred gt --csv out.csv", 1)
    assert (by_name(report), err) == (tidy, "epr: error: out.csv: No space left on device.\n")
    assert Path("out.csv").read_text() == "old"


@posix
def test_output_goes_through_links_and_into_pipes(epr):
    Path("real.csv").touch(0o640)
    Path("link.csv").symlink_to("real.csv")
    epr("score pred gt --csv link.csv")
    assert Path("link.csv").is_symlink()
    assert Path("real.csv").stat().st_mode & 0o777 == 0o640
    os.mkfifo("pipe")
    with os.fdopen(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        epr("score pred gt --csv pipe")
        assert pipe.read() == Path("real.csv").read_bytes() != b""


@posix
def test_a_real_process_shows_progress_on_a_terminal_and_ends_quietly_on_a_closed_pipe():
    import termios

    screen, terminal = os.openpty()
    if hasattr(termios, "tcsetwinsize"):
        termios.tcsetwinsize(terminal, (24, 80))
    reader, writer = os.pipe()
    os.close(reader)
    call = [sys.executable, "-m", "epr_torch", "score", "pred", "gt", "--json", "--backend", "torch"]
    status = subprocess.run(call, stdout=writer, stderr=terminal, timeout=300).returncode
    os.set_blocking(screen, False)
    shown = os.read(screen, 1 << 16).decode()
    for descriptor in (screen, terminal, writer):
        os.close(descriptor)
    assert status == 141
    assert "0/3" in shown
    assert "Error" not in shown


def test_streaming_is_parallel_ordered_and_bounded():
    started, second_done = [], threading.Event()

    def work(pair):
        started.append(pair)
        if pair.name == "0":
            assert second_done.wait(60)
        second_done.set()
        return int(pair.name)

    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        results = stream(work, [Pair(str(i), "", ()) for i in range(100)], Problems())
        assert [next(results)[1] for _ in range(20)] == list(range(20))
        results.close()
        assert len(started) <= 28
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(threads)


def test_running_out_of_memory_costs_one_image(score, monkeypatch):
    def read(pair, *rest, real=score_command.read_pair):
        if pair.name == "b":
            torch.empty(1 << 60, dtype=torch.uint8)
        return real(pair, *rest)

    monkeypatch.setattr(score_command, "read_pair", read)
    report, err = score("pred gt", 1)
    assert list(by_name(report)) == ["a", "c"]
    assert "not enough memory" in err


@pytest.mark.parametrize(("name", "start"), [("out.PNG", b"\x89PNG"), ("out.pdf", b"%PDF")])
def test_explain_saves_a_picture_and_prints_the_score(epr, tidy, name, start):
    out, err = epr(f"explain pred/b.png gt -o {name}")
    assert Path(name).read_bytes().startswith(start)
    assert out.splitlines()[1].split()[:2] == ["b", f"{tidy['b'].expected:.4f}"]
    assert not err


def test_explain_writes_nothing_for_a_bad_input(epr):
    os.truncate("gt/a.png", 80)
    assert "truncated" in epr("explain pred/a.png gt -o out.png", 1).err
    assert not Path("out.png").exists()


def test_missing_matplotlib_says_what_to_install(epr, monkeypatch):
    monkeypatch.delitem(sys.modules, "epr_torch.plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    assert "pip install matplotlib" in epr("explain pred/a.png gt -o out.png", 2).err


def test_bsds_image_100007_at_full_precision(epr, data):
    regions, _ = ndimage.label(io.loadmat(data / "bsds500/ucm2/test/100007.mat")["ucm2"] <= 0.12, np.ones((3, 3)))
    np.save("100007.npy", regions[1::2, 1::2])
    (image,) = json.loads(epr(["score", "100007.npy", data / "bsds500/groundTruth/test", "--json"]).out)["images"]
    assert (f"{image['epr']:.9f}", image["num_pairs"], image["annotators"]) == ("0.771145079", 6_225_219, 5)


def test_a_prediction_in_another_format_is_not_dropped_silently(score, tidy):
    Path("pred/b.png").unlink()
    save("pred/b.gif", labels(1))
    Path("pred/a.json").write_text("{}")  # beside its label file, so harmless
    report, _ = score("pred gt", status=1)
    assert by_name(report) == {name: tidy[name] for name in "ac"}
    assert [(error["name"], "b.gif" in error["message"]) for error in report["errors"]] == [("b", True)]
