"""A trial of the kernels on the user's own device, driver and Triton."""

import torch
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._backends.portable import PortableBackend


def compare_with_portable(backend: type[PortableBackend], device: torch.device) -> None:
    """Raise RuntimeError unless `backend` on `device` gives what the portable one does on the CPU."""
    expected, actual = _results(PortableBackend, torch.device("cpu")), _results(backend, device)
    for name, value in expected.items():
        found = actual[name].cpu().to(value.dtype)
        tolerance = 1e-4 * value.abs().max().item() if value.is_floating_point() else 0
        if not (found - value).abs().max() <= tolerance:
            raise RuntimeError(f"its kernels disagree with the portable back end on the {name} of a test input")


def _results(backend: type[PortableBackend], device: torch.device) -> dict[str, Tensor]:
    # Its own generator, dtypes and device leave the caller's seed and defaults out of it.
    generator = torch.Generator().manual_seed(0)
    # A parity plane has 160 pixels: work for every warp of a program, and for a second program.
    shape = 2, 3, 1, 19, 31
    labels = torch.randint(-2, 9, shape, generator=generator, device="cpu").to(device)
    logits = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu").to(device)
    bound, rule = backend(labels[:, 1:] << 40, (0,)), Rule(0.25, 0.07, None, False)
    return {
        "boxes": bound.box_sums(),
        "counts": bound.count_terms(labels[:, 0], rule),
        **bound.soft_sums(logits, rule, from_logits=True, with_gradient=True)._asdict(),
    }
