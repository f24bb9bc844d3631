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
from unittest.mock import Mock

import pytest
import torch

from epr_torch import functional as F
from epr_torch._measures import rand
from tests.backends.jobs import divided, labels_of, request, scaled

WINDOW = "relabel", "offset", "count", "class", "quotient", "probability", "gradient"
ALL_PAIRS = "size", "tally", "cell", "pool", "pull"
KERNELS = {f"_{name}_kernel" for name in ("label", *WINDOW, *ALL_PAIRS, "loss", "scale")}
WITH_ATOMICS = {f"_{name}_kernel" for name in ("relabel", "class", "size", "tally", "cell", "pool")}
READ_WHAT_THEY_WRITE = {
    f"_{name}_kernel" for name in ("relabel", "class", "size", "tally", "probability", "gradient")
}
# For each architecture: the logits' dtype, classes and layout, the labels' dtype, their (B, K, D, H, W), and
# `balanced`. Among them are the widest blocks of each float size, and the bfloat16 that sm_75 cannot convert.
PLAIN = torch.float32, 19, torch.contiguous_format, torch.int64, (2, 1, 1, 9, 11), True
WIDE_COUNTERS = (80, (torch.float16, 144, torch.channels_last_3d, torch.int64, (2, 300, 3, 9, 11), True))
VARIANTS = [
    (75, (torch.bfloat16, 1, torch.channels_last_3d, torch.uint8, (2, 1, 1, 9, 11), False)),
    (90, (torch.float64, 23, torch.contiguous_format, torch.int32, (2, 1, 3, 9, 11), False)),
    (80, PLAIN),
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


def launch_everything(dtype, classes, layout, label_dtype, shape, balanced, shift=0):
    from epr_torch._backends import triton as kernels

    def zeros(*shape, dtype):
        return torch.zeros(shift + math.prod(shape), dtype=dtype)[shift:].view(shape)

    target, labels = zeros(*shape, dtype=label_dtype), zeros(shape[0], *shape[2:], dtype=label_dtype)
    preds = zeros(shape[0], classes, *shape[2:], dtype=dtype).contiguous(memory_format=layout)
    measured = {"alpha": 0.55 + shift, "beta": 0.055 * (1 + shift)}
    given = request(labels, target, ignore_index=255, num_classes=classes, **measured)
    labels_of(kernels, preds)
    divided(kernels, kernels.count_table(given), rand.balanced_epr)
    for job in (kernels.count_agreement, kernels.count_terms, kernels.pair_counts, kernels.contingency_tables):
        job(given)
    kernels.count_classes(given)
    for pairs in ({"pairs": "all"}, {"window": (2, 5, 5)}, measured):
        loss = kernels.soft_loss(request(preds, target, ignore_index=255, balanced=balanced, **pairs))
    scaled(kernels, loss.gradient, loss.slope, loss.loss, dtype)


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
    cuobjdump = Path(triton.__file__).parent / "backends" / "nvidia" / "bin" / "cuobjdump"
    usage = subprocess.check_output([cuobjdump, "-res-usage", cubin], text=True)
    ttir = kernel.asm["ttir"]
    return {
        "name": kernel.name,
        "architecture": int(re.search(r"\.target sm_(\d+)", kernel.asm["ptx"])[1]),
        "usage": {name: int(size) for name, size in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)},
        "atomics": re.findall(r"tt\.atomic_.* -> (?:tensor<\w*x)?(\w+)", ttir),
        "repeated": repeated_writes(kernel.asm["ttgir"]),
        "fused": re.findall(r"(?:fma|mad)\.\S*f64|(?:mul|add|sub)\.f64", kernel.asm["ptx"]),
        "wide loads": "ld.global.v" in kernel.asm["ptx"],
    }


def main(folder):
    import triton

    from epr_torch._backends import triton as kernels
    from epr_torch._backends.triton import selfcheck
    from epr_torch._backends.triton.relabel import relabel

    compiled, run, trials, compared = {}, triton.JITFunction.run, [], []

    def compile_only(self, *args, warmup, **kwargs):
        kernel = run(self, *args, warmup=True, **kwargs)
        compiled[kernel.hash] = kernel
        return kernel

    def try_out(method, *arguments, original=selfcheck._try_out):
        before = len(compiled)
        compared.clear()
        original(method, *arguments)
        trials.append([method.__name__, len(compiled) - before, len(compared)])

    triton.JITFunction.run = compile_only
    selfcheck.portable = Mock()  # nothing runs, so there is nothing to compare with
    selfcheck._try_out, selfcheck._compare = lambda *_: None, lambda *_: compared.append(1)
    for architecture, variant in (WIDE_COUNTERS, *VARIANTS):
        triton.runtime.driver.set_active(Driver(architecture))
        launch_everything(*variant)
        selfcheck._try_out = try_out
    before = len(compiled)
    # Triton would specialise on sizes of 1, on multiples of 16 and on aligned pointers.
    launch_everything(*PLAIN[:-2], (1, 1, 1, 1, 2), True, shift=1)
    launch_everything(*PLAIN[:-2], (16, 1, 1, 32, 64), True, shift=2)
    launch_everything(PLAIN[0], 17, *PLAIN[2:-2], (3, 1, 1, 300, 1), True, shift=3)
    recompiled = len(compiled) - before
    # The class kernel takes one annotator at a time, so only a fine window needs its wide counters.
    selfcheck._try_out, labels = lambda *_: None, torch.zeros(1, 1, 70, 70, 70, dtype=torch.int64)
    kernels.count_classes(request(labels[0], labels, num_classes=2, beta=0.0055))
    # Ignored labels are constants of a kernel, however many and however large.
    relabel(torch.zeros(1, 1, 1, 2, 2, dtype=torch.int64), (-(2**63), *range(230), 2**63 - 1), None, False)

    refusal = None
    try:
        F.extended_probabilistic_rand(torch.eye(3), torch.eye(3), backend="triton")
    except RuntimeError as error:
        refusal = str(error)
    described = [describe(kernel, folder) for kernel in compiled.values()]
    print(json.dumps({"kernels": described, "recompiled": recompiled, "trials": trials, "refusal": refusal}))


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    command = [sys.executable, "-m", __name__, tmp_path_factory.mktemp("cubins")]
    return json.loads(subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "0"}))


def test_what_the_compiler_makes_of_the_kernels(report):
    """One test, so that parallel workers do not each compile."""
    built = defaultdict(set)
    for kernel in report["kernels"]:
        built[kernel["architecture"]].add(kernel["name"])
        usage = kernel["usage"]
        assert 0 < usage["REG"] <= 128, f"too many registers: {kernel}"
        assert usage["STACK"] == usage["LOCAL"] == 0, f"registers spill: {kernel}"
        assert set(kernel["atomics"]) <= {"i32", "i64"}, f"not deterministic: {kernel}"
        assert bool(kernel["atomics"]) == (kernel["name"] in WITH_ATOMICS)
        if kernel["name"] in READ_WHAT_THEY_WRITE:
            assert kernel["repeated"]
            assert not any(kernel["repeated"]), f"threads share an element, and may race: {kernel}"
        assert kernel["name"] != "_offset_kernel" or not kernel["fused"], f"steps may round differently: {kernel}"
        assert kernel["name"] != "_gradient_kernel" or kernel["wide loads"], f"classes load one by one: {kernel}"
    assert built == dict.fromkeys((75, 80, 90), KERNELS)
    assert report["recompiled"] == 0
    # A trial compiles nothing that the call did not, and its tiny input reaches all of the call's binaries.
    assert len({method for method, *_ in report["trials"]}) == 10
    assert [trial for trial in report["trials"] if trial[1:] != [0, 1]] == []
    assert re.search('backend="triton" cannot run on cpu.*CUDA tensors.*TRITON_INTERPRET=1', report["refusal"])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
