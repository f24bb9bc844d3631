"""The kernels as a GPU would get them: compiled from the launchers' own arguments, but never run.

A process has either the interpreter or the compiler, so this file also runs as a script, which reports.
"""

import json
import math
import os
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import torch

from epr_torch import functional as F
from epr_torch._awps.pairs import Grid

ARCHITECTURES = (75, 80, 90)
KERNELS = {"_box_kernel", "_count_kernel", "_probability_kernel", "_field_kernel"}
# Scores' dtype, classes, from_logits, labels' dtype. These include the widest blocks of each float size.
VARIANTS = [
    (torch.float32, 19, True, torch.int64),
    (torch.float16, 150, True, torch.uint8),
    (torch.bfloat16, 2, False, torch.int16),
    (torch.float64, 19, True, torch.int32),
]


class Driver:
    """As much of a GPU's driver as Triton needs to compile for it."""

    def __init__(self, architecture):
        self.architecture = architecture

    def get_current_device(self):
        return self.architecture

    def get_current_stream(self, device):
        return 0

    def get_current_target(self):
        from triton.backends.compiler import GPUTarget

        return GPUTarget("cuda", self.architecture, 32)


def launch_everything(variant, shape, grid, shift=0):
    from epr_torch._backends.triton import TritonBackend

    dtype, classes, from_logits, label_dtype = variant
    images, _, height, width = shape

    def zeros(*shape, dtype):
        return torch.zeros(shift + torch.Size(shape).numel(), dtype=dtype)[shift:].view(shape)

    backend = TritonBackend(zeros(*shape, dtype=label_dtype), tuple(range(shift)))
    backend.region_sums()
    backend.count_terms(zeros(images, height, width, dtype=label_dtype), lambda _: grid)
    preds = zeros(images, classes, height, width, dtype=dtype)
    preds = preds.contiguous(memory_format=torch.channels_last) if shift == 2 else preds
    backend.soft_sums(preds, lambda _: grid, from_logits, with_gradient=shift != 1)


def repeated_writes(ttgir):
    """For each store or atomic on a block, whether its layout gives one element to several threads."""
    layouts = dict(re.findall(r"^(#blocked\d*) = (.*)", ttgir, re.MULTILINE))
    repeated = []
    for shape, name in re.findall(r"tt\.(?:store|atomic_).*?tensor<([\dx]+)x!tt\.ptr<\w+>, (#\w+)>", ttgir):
        per_thread, threads, warps, *_ = map(json.loads, re.findall(r"\[.*?\]", layouts[name]))
        covered = map(math.prod, zip(per_thread, threads, warps, strict=True))
        repeated.append(any(span > int(size) for span, size in zip(covered, shape.split("x"), strict=True)))
    return repeated


def describe(kernel, folder):
    import triton

    cubin = folder / "kernel.cubin"
    cubin.write_bytes(kernel.asm["cubin"])
    usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    ttir = kernel.asm["ttir"]
    return {
        "name": kernel.name,
        "architecture": int(re.search(r"\.target sm_(\d+)", kernel.asm["ptx"])[1]),
        "usage": {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)},
        "atomics": re.findall(r"tt\.atomic_.* -> (?:tensor<\w*x)?(\w+)", ttir),
        "repeated": repeated_writes(kernel.asm["ttgir"]),
        "products": re.findall(r"arith\.muli .* : (?:tensor<\w*x)?(\w+)", ttir),
    }


def main(folder):
    import triton

    from epr_torch._backends.triton import boxes

    compiled, run = {}, triton.JITFunction.run

    def compile_only(self, *args, warmup, **kwargs):
        kernel = run(self, *args, warmup=True, **kwargs)
        compiled[kernel.hash] = kernel

    triton.JITFunction.run = compile_only
    for architecture in ARCHITECTURES:
        triton.runtime.driver.set_active(Driver(architecture))
        for variant in VARIANTS:
            launch_everything(variant, (2, 3, 9, 11), Grid(2, 3, 4, 5))
    before = len(compiled)
    # Triton would specialise on sizes of 1, on multiples of 16 and on aligned pointers.
    launch_everything(VARIANTS[0], (1, 1, 1, 1), Grid(1, 1, 2, 2), shift=1)
    launch_everything(VARIANTS[0], (16, 16, 32, 64), Grid(16, 16, 16, 16), shift=2)
    launch_everything((torch.float32, 32, True, torch.int64), (3, 2, 300, 1), Grid(1, 7, 100, 10), shift=3)
    recompiled = len(compiled) - before
    for architecture in ARCHITECTURES:
        triton.runtime.driver.set_active(Driver(architecture))
        boxes.region_sums(torch.empty(1, 1, 2**16, 2**16, dtype=torch.int64, device="meta"), ())

    refusal = None
    try:
        F.extended_probabilistic_rand(torch.eye(3), torch.eye(3), backend="triton")
    except RuntimeError as error:
        refusal = str(error)
    kernels = [describe(kernel, folder) for kernel in compiled.values()]
    print(json.dumps({"kernels": kernels, "recompiled": recompiled, "refusal": refusal}))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    command = [sys.executable, __file__, tmp_path_factory.mktemp("cubins")]
    return json.loads(subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "0"}))


def test_what_the_compiler_makes_of_the_kernels(report):
    """One test, so that parallel workers do not each compile."""
    built = defaultdict(set)
    for kernel in report["kernels"]:
        built[kernel["architecture"]].add(kernel["name"])
        usage = kernel["usage"]
        assert usage["REG"] > 0
        assert usage["STACK"] == usage["LOCAL"] == 0, f"registers spill: {kernel}"
        assert set(kernel["products"]) == {"i64"}, f"an index may overflow: {kernel}"
        assert set(kernel["atomics"]) <= {"i32", "i64"}, f"not deterministic: {kernel}"
        assert kernel["atomics"] or kernel["name"] == "_probability_kernel"
        assert not any(kernel["repeated"]), f"threads share an element, and may race: {kernel}"
        assert kernel["repeated"] or kernel["name"] == "_count_kernel"
    assert built == dict.fromkeys(ARCHITECTURES, KERNELS)
    assert report["recompiled"] == 0
    assert re.search('backend="triton" cannot run on cpu.*CUDA tensors.*TRITON_INTERPRET=1', report["refusal"])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
