"""Timing, peak memory and tables, shared by the benchmarks."""

import argparse
import ctypes
import gc
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from numba import config
from numba.core.codegen import get_host_cpu_features

from epr_torch._backends.numba.simd import VECTOR_BYTES

Job = Callable[[], object]

# Numba keeps one cached kernel for each CPU, so this does not disturb the usual ones.
AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "ATEN_CPU_CAPABILITY": "avx2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512F AVX512_SKX AVX512_ICL AVX512_SPR",
}
_BUSY = torch.zeros(1 << 17)


class Timing(NamedTuple):
    """Milliseconds: the median, and half the distance between the quartiles if there were several calls."""

    median: float
    spread: float | None

    def __str__(self) -> str:
        digits = 2 if self.median < 10 else 1 if self.median < 100 else 0
        return f"{self.median:,.{digits}f}" + ("" if self.spread is None else f" ± {self.spread:.{digits}f}")

    def against(self, base: "Timing", digits: int = 1) -> str:
        """This time, and how many times as long it is as `base`."""
        return f"{self} ({self.median / base.median:,.{digits}f}x)"


def parser(description: str | None) -> argparse.ArgumentParser:
    """The arguments that every benchmark takes."""
    result = argparse.ArgumentParser(description=description)
    folder = os.environ.get("EPR_DATA")
    result.add_argument("--data", type=Path, default=folder, required=not folder, help="default: $EPR_DATA")
    result.add_argument("--device", type=torch.device, default="cpu")
    result.add_argument("--threads", type=int, default=2)
    result.add_argument("--rounds", type=int, default=5, help="turns that each contender gets")
    result.add_argument("--avx2", action="store_true", help="use AVX2 alone, on a CPU that has AVX-512")
    return result


def main(description: str | None, *tables: Callable[[argparse.Namespace], None]) -> None:
    """Print all of a benchmark's tables, or those that `--only` names."""
    by_name = {table.__name__: table for table in tables}
    arguments = parser(description)
    arguments.add_argument("--only", choices=by_name, nargs="+", default=list(by_name))
    args = arguments.parse_args()
    start(args)
    for name in args.only:
        by_name[name](args)


def start(args: argparse.Namespace) -> None:
    """Apply the common arguments, and print what the figures will depend on."""
    if args.avx2 and not os.environ.items() >= AVX2.items():  # the libraries read these when they are imported
        os.execve(sys.executable, sys.orig_argv, os.environ | AVX2)
    torch.set_num_threads(args.threads)
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    hardware = model[1] if model else platform.processor()
    if args.device.type == "cuda":
        hardware += f" and {torch.cuda.get_device_name(args.device)}"
    git = subprocess.run(["git", "describe", "--always", "--dirty"], capture_output=True, text=True)
    print(
        f"{hardware}, {args.threads} threads, our kernels with {_instructions()}, torch {torch.__version__} with "
        f"{torch.backends.cpu.get_cpu_capability()}, commit {git.stdout.strip() or 'unknown'}"
    )


def _instructions() -> str:
    """The vector instructions of the CPU kernels."""
    if platform.machine().lower() in ("arm64", "aarch64"):
        return "NEON"
    has_avx2 = config.CPU_NAME == "haswell" or "+avx2" in get_host_cpu_features()
    return "AVX-512" if VECTOR_BYTES == 64 else "AVX2" if has_avx2 else "SSE"


def race(
    jobs: Mapping[str, Job], device: torch.device, rounds: int, slow: Collection[str] = ()
) -> dict[str, Timing]:
    """Time each job after a warm-up call. They take turns, so that a slow spell hits them all.

    A turn lasts for at least one call and 0.15 s. On a CPU the `slow` jobs take seconds, and are called once.
    """
    samples: dict[str, list[float]] = {name: [] for name in jobs if name not in slow or device.type != "cpu"}
    for name in samples:
        jobs[name]()
    for _ in range(rounds):
        for name, values in samples.items():
            until = time.perf_counter() + 0.15
            values.append(_milliseconds(jobs[name], device))
            while time.perf_counter() < until:
                values.append(_milliseconds(jobs[name], device))
    # These come last, so that they pay for no import that the others share.
    timings = {name: Timing(_milliseconds(job, device), None) for name, job in jobs.items() if name not in samples}
    for name, values in samples.items():
        low, median, high = statistics.quantiles(values * 2, method="inclusive")
        timings[name] = Timing(median, (high - low) / 2)
    return {name: timings[name] for name in jobs}


def _milliseconds(job: Job, device: torch.device) -> float:
    # In a loop every call follows an operator, after which PyTorch's threads keep the cores busy for a while.
    _BUSY.add_(1)
    _synchronize(device)
    begin = time.perf_counter()
    job()
    _synchronize(device)
    return 1e3 * (time.perf_counter() - begin)


def _synchronize(device: torch.device) -> None:
    if device.type != "cpu":
        torch.get_device_module(device).synchronize(*([device] if device.type == "cuda" else []))


def peak_megabytes(job: Job, device: torch.device) -> float:
    """The most memory that a job which has run before needs beyond what is in use. NaN where unknown."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        return (torch.cuda.max_memory_allocated(device) - before) / 1e6
    if device.type != "cpu" or platform.libc_ver()[0] != "glibc":
        return float("nan")
    # The resident set counts every allocator: PyTorch's, NumPy's and Numba's.
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    job()
    return (_status("VmHWM") - before) / 1e6


def _status(field: str) -> int:
    return 1024 * int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0])


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
