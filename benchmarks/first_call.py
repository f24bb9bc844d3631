"""How long kernels take to compile, and then to load: python -m benchmarks.first_call [--package CHECKOUT]"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import print_table

CALLS = """
import sys, time, torch, epr_torch
labels = torch.randint(9, (8, 8, 8), device=sys.argv[1]).repeat_interleave(64, 1).repeat_interleave(64, 2)
logits = torch.randn(8, 9, 512, 512, device=sys.argv[1], requires_grad=True)
metric, loss = epr_torch.ExtendedProbabilisticRand().to(sys.argv[1]), epr_torch.SoftEPRLoss()
for function, preds in ((metric, labels), (metric, logits), (loss, logits)):
    begin = time.perf_counter()
    function(preds, labels).item()
    print(f"{time.perf_counter() - begin:.1f}")
"""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--package", type=Path, default=".", help="the folder that holds epr_torch")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "TRITON_CACHE_DIR": cache}
        command = [sys.executable, "-c", CALLS, args.device]
        rows = [
            (name, *subprocess.check_output(command, cwd=args.package, env=environment, text=True).split())
            for name in ("after installing: compiles", "in each later process: loads")
        ]
    print_table(["first calls, in s", "the metric on labels", "then on logits", "then the loss"], rows)
