"""Damage small files of every format, and fail unless reading gives labels or a ValueError.

    python -m tests.io.fuzz [CASES_PER_SAMPLE] [SEED]

It runs as a process of its own, under a cap on memory and on each case's CPU time, since a decoder may also crash.
"""

import faulthandler
import logging
import random
import re
import resource
import signal
import struct
import sys
import tempfile
import warnings
import zlib
from pathlib import Path

import numpy as np
import scipy.sparse
from PIL import Image

from epr_torch._inputs import slips
from epr_torch._inputs.slips.given import Given
from epr_torch._options import Options
from epr_torch.io._formats import Request
from epr_torch.io._read import read_file
from tests.io.files import LABELS, STACK, VOLUMES, WRITERS, cell, write, write_mat, write_tiff

SPARE_BYTES = 2**30
SECONDS = 10
WORDS = (0, 1, 2, 5, 14, 15, 255, 256, 10_000, 65_535, 65_536, 2**24, 2**31 - 1, 2**31, 2**32 - 1)

SAMPLES = {kind: lambda path, kind=kind: write(kind, path, STACK[:, :5, :6]) for kind in WRITERS} | {
    "jpeg": lambda path: Image.fromarray(LABELS).save(path, "JPEG"),
    "tiff-fax": lambda path: Image.fromarray(LABELS > 1).save(path, "TIFF", compression="group4"),
    "tiff-jpeg": lambda path: write_tiff(path, LABELS, compression="jpeg"),
    "tiff-imagej": lambda path: write_tiff(path, VOLUMES[:, :2], imagej=True, compression="packbits"),
    "tiff-ome": lambda path: write_tiff(path, VOLUMES[:, :2], ome=True, compression="zstd"),
    "mat-struct": lambda path: write_mat(
        path, False, groundTruth=cell([{"Segmentation": LABELS[:2], "by": "me"}])
    ),
    "mat-sparse": lambda path: write_mat(path, False, labels=scipy.sparse.csc_matrix(np.eye(4))),
    "mat-mixed": lambda path: write_mat(path, False, groundTruth=np.eye(2), z=cell([1j, "text", True, cell([])])),
}


def mutate(content, rng):
    content = bytearray(content)
    start = 128 if content.startswith(b"MATLAB") else 2
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, how = rng.randrange(min(start, len(content) - 1), len(content)), rng.random()
        if how < 0.35:
            content[at] = rng.choice([rng.randrange(256), rng.randrange(20)])
        elif how < 0.55:
            content[at] ^= 1 << rng.randrange(8)
        elif how < 0.9:
            at -= at % rng.choice([2, 4])
            content[at : at + 4] = struct.pack(rng.choice(["<I", "<I", ">I"]), rng.choice(WORDS))
        else:
            content[at : at + rng.randrange(17)] = rng.choice([b"\0", content[rng.randrange(at) : at]])
    return past_checksums(bytes(content), rng)


def past_checksums(content, rng):
    """Let the damage reach the parsers behind a checksum."""
    if content.startswith(b"MATLAB") and rng.random() < 0.3:
        packed = zlib.compress(content[128:])
        return content[:128] + struct.pack("<2I", 15, len(packed)) + packed
    if content.startswith(b"\x89PNG"):
        for found in re.finditer(rb"IHDR|IDAT", content):
            end = found.end() + int.from_bytes(content[found.start() - 4 : found.start()], "big")
            content = (
                content[:end] + struct.pack(">I", zlib.crc32(content[found.start() : end])) + content[end + 4 :]
            )
    return content


def attempt(path, spatial_dims):
    try:
        contents = read_file(path, Request(max_pixels=10**6, spatial_dims=spatial_dims))
    except ValueError as error:
        if not str(error).startswith(f"{path}: ") or isinstance(error.__cause__, MemoryError):
            raise
    else:
        assert contents.values.ndim == 1 + spatial_dims
        list(slips.find(Given("file", [], [], Options(), file=contents)))


def main(cases=1000, seed=0):
    faulthandler.enable(all_threads=False)
    warnings.simplefilter("ignore")
    logging.disable()
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + SPARE_BYTES,) * 2)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case")
        for kind, write_sample in SAMPLES.items():
            write_sample(path)
            content = path.read_bytes()
            for case in range(cases):
                print(kind, case, path, flush=True)  # After a crash, the last line names the file that caused it.
                path.write_bytes(mutate(content, random.Random(f"{kind} {seed} {case}")))
                signal.setitimer(signal.ITIMER_PROF, SECONDS)  # Its signal ends the process.
                attempt(path, 2 + case % 2)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
