"""Files, pipes and terminals."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from epr_torch._cli.work import Reader
from tests.cli.folders import ENVIRONMENT, by_name, labels, posix, save


@posix
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
@pytest.mark.parametrize("moment", ["epr_torch._cli.work.mean_scores", "shutil.copymode"])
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
def test_a_real_process_shows_progress_on_a_terminal_and_ends_quietly_on_a_closed_pipe():
    import termios

    screen, terminal = os.openpty()
    if hasattr(termios, "tcsetwinsize"):
        termios.tcsetwinsize(terminal, (24, 80))
    reader, writer = os.pipe()
    os.close(reader)
    call = [sys.executable, "-m", "epr_torch", "score", "pred", "gt", "--json", "--backend", "torch"]
    status = subprocess.run(call, stdout=writer, stderr=terminal, timeout=300, env=ENVIRONMENT).returncode
    os.set_blocking(screen, False)
    shown = os.read(screen, 1 << 16).decode()
    for descriptor in (screen, terminal, writer):
        os.close(descriptor)
    assert status == 141
    assert "0/3" in shown
    assert "Error" not in shown


@posix
def test_output_goes_through_a_link_and_keeps_the_files_mode(epr):
    Path("real.csv").touch(0o640)
    Path("link.csv").symlink_to("real.csv")
    epr("score pred gt --csv link.csv")
    assert Path("real.csv").read_text().startswith("name,epr,")
    assert Path("real.csv").stat().st_mode & 0o777 == 0o640


@posix
def test_output_goes_into_a_pipe(epr):
    epr("score pred gt --csv out.csv")
    os.mkfifo("pipe")
    with os.fdopen(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        epr("score pred gt --csv pipe")
        assert pipe.read() == Path("out.csv").read_bytes() != b""


@pytest.mark.parametrize(("terminal", "compiles", "notices"), [(True, 2, 1), (True, 0, 0), (False, 1, 0)])
def test_compiling_is_announced_once_and_only_on_a_terminal(epr, monkeypatch, terminal, compiles, notices):
    def image(self, pair, real=Reader.image):
        for _ in range(compiles):
            numba.njit(lambda: 0)()
        return real(self, pair)

    epr("score pred/a.png gt")  # The real kernels are ready after this.
    monkeypatch.setattr(Reader, "image", image)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    assert epr("score pred/a.png gt").err.count("epr: compiling kernels") == notices


def test_a_decoders_log_stays_off_the_terminal(score, caplog):
    save("t.tif", labels(0, 3))
    os.truncate("t.tif", Path("t.tif").stat().st_size - 200)
    assert "t.tif: is truncated" in score("pred/a.png t.tif", 1)[1]
    assert not caplog.records
