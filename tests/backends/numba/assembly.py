"""The assembly of the CPU kernels for CPUs that need not be here: python -m tests.backends.numba.assembly FOLDER

Numba reads its target when it is imported, so each vector width is compiled in a process of its own.
"""

import os
import pickle
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import llvmlite.binding as llvm
import numba
import numpy as np
import torch

from epr_torch import functional as F
from epr_torch._backends.numba import runtime, strides

X86, ARM = "x86_64-unknown-linux-gnu", "aarch64-unknown-linux-gnu"
# Numba's CPU and features, and the instruction sets that get its vector width.
WIDTHS = {
    ("haswell", ""): {"AVX2": (X86, "haswell"), "NEON": (ARM, "neoverse-n1")},
    ("skylake-avx512", "+avx512bw"): {"AVX-512": (X86, "skylake-avx512")},
}


def use_every_kernel():
    """With 8-bit and with 16-bit indices."""
    logits = torch.arange(7 * 20 * 20.0).sin().view(1, 7, 20, 20)
    for target in (torch.arange(400).view(1, 20, 20) % labels for labels in (5, 300)):
        F.extended_probabilistic_rand(target, target)
        F.pair_confusion(target, target)
        F.epr_terms(target, target)
        F.soft_epr_loss(logits, target)
    for preds in (logits, logits.bfloat16(), logits.to(memory_format=torch.channels_last)):
        F.adjusted_rand(preds, target)
    F.soft_epr_loss(logits.bfloat16().requires_grad_(), target, pairs="all").backward()
    strides.contiguous(np.zeros((64, 64), np.uint8).T)


def variants(job):
    """The module, name and signature of each kernel that `job` runs."""
    found, call = set(), runtime.Kernel.__call__

    def record(kernel, *args):
        module = sys.modules[kernel.compiled.py_func.__module__]
        name = next(name for name, value in vars(module).items() if value is kernel)
        found.add((module.__name__, name, tuple(map(numba.typeof, args))))
        return call(kernel, *args)

    runtime.Kernel.__call__ = record
    try:
        job()
    finally:
        runtime.Kernel.__call__ = call
    return sorted(found, key=str)


def assemble(wanted, cpu, features):
    """The assembly of these variants, by instruction set and then by a variant's name."""
    environment = os.environ | {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    command = [sys.executable, "-c", f"from {__spec__.name} import compile_input; compile_input()"]
    codes = pickle.loads(subprocess.check_output(command, input=pickle.dumps(wanted), env=environment))
    return {
        name: {variant: lowered(code, *target) for variant, code in codes.items()}
        for name, target in WIDTHS[cpu, features].items()
    }


def compile_input():
    codes = {}
    for module, name, signature in pickle.load(sys.stdin.buffer):
        function = getattr(import_module(module), name).compiled.py_func
        compiled = numba.njit(signature, no_cpython_wrapper=True, **runtime._OPTIONS)(function)
        dtypes = "-".join(str(kind.dtype) for kind in signature[:5] if isinstance(kind, numba.types.Array))
        codes[f"{module.rpartition('.')[2]}.{name}-{dtypes}"] = compiled.inspect_llvm(signature)
    pickle.dump(codes, sys.stdout.buffer)


def lowered(code, triple, cpu):
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    module = llvm.parse_assembly(re.sub(r"^target .*", "", code, flags=re.MULTILINE))
    machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu, opt=3)
    module.triple, module.data_layout = triple, str(machine.target_data)
    return machine.emit_assembly(module)


if __name__ == "__main__":
    for width in WIDTHS:
        for target, kernels in assemble(variants(use_every_kernel), *width).items():
            for variant, text in kernels.items():
                path = Path(sys.argv[1], target, f"{variant}.s")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_text(text)
