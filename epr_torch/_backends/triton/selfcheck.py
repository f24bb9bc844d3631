"""A trial of every kernel on the user's own device, driver and Triton."""

from typing import Any

import torch
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._backends.portable import PortableBackend
from epr_torch._backends.ratios import Ratio


def compare_with_portable(backend: type[PortableBackend], device: torch.device) -> None:
    """Raise RuntimeError unless `backend` on `device` gives what the portable one does on the CPU."""
    expected, actual = _results(PortableBackend, torch.device("cpu")), _results(backend, device)
    for name, value in expected.items():
        found, wanted = actual[name].cpu().double(), value.double()
        tolerance = 1e-4 * wanted.abs().max().item() if value.is_floating_point() else 0
        if not (found - wanted).abs().max() <= tolerance:
            raise RuntimeError(f"its kernels disagree with the portable back end on the {name} of a test input")


def _results(backend: type[PortableBackend], device: torch.device) -> dict[str, Tensor]:
    # Its own generator, dtypes and device leave the caller's seed and defaults out of it.
    generator = torch.Generator().manual_seed(0)
    # There is work for every warp of a program, and for a second program.
    target = (torch.randint(-2, 9, (2, 2, 1, 9, 67), generator=generator, device="cpu") << 40).to(device)
    logits = torch.randn(2, 3, 1, 9, 67, generator=generator, dtype=torch.float32, device="cpu").to(device)
    bound, rule = backend(target, (0,)), Rule(0.25, 0.07, None, False)
    labels, _ = backend.labels(logits, None, find_nan=False)
    table = bound.count_table(labels.long(), rule)
    sums = bound.soft_sums(logits, rule, from_logits=True, with_gradient=True, balanced=False)
    loss = backend.soft_loss(sums, torch.float32, clamp=True)
    assert sums.gradient is not None
    return {
        "labels": labels,
        "boxes": bound.box_sums(),
        "table": table,
        "terms": bound.count_terms(labels.long(), rule),
        "scores": backend.divide(table, _formula),
        **sums._asdict(),
        **loss._asdict(),
        "scaled gradient": backend.scale(sums.gradient, loss.slope, loss.loss, torch.float32),
    }


def _formula(a: Any, b: Any, c: Any, d: Any) -> list[list[Ratio]]:
    return [[(b - a, a + b), (d - c, c + d)]]
