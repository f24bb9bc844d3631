"""The CUDA back end: Triton kernels, each launched once for a whole batch tensor."""

import torch
from torch import Tensor

from epr_torch._awps.pairs import families
from epr_torch._awps.rule import Rule
from epr_torch._backends.contract import SoftSums
from epr_torch._backends.portable import PortableBackend
from epr_torch._backends.triton import boxes, counts, runtime, soft
from epr_torch._backends.triton.selfcheck import compare_with_portable
from epr_torch._inputs.labels import Images


class TritonBackend(PortableBackend):
    """Never waits for the device. A list is taken image by image, each as a batch of one."""

    @classmethod
    def check(cls, device: torch.device) -> None:
        if device.type != "cuda" and not (device.type == "cpu" and runtime.INTERPRETED):
            raise RuntimeError(
                "it takes CUDA tensors (or CPU tensors, for debugging, if TRITON_INTERPRET=1 is set before "
                "Triton is imported)"
            )
        compare_with_portable(cls, device)

    @property
    def _flat(self) -> bool:
        return all(families(planes.shape) == (0,) for planes in self.target)

    def box_sums(self) -> Tensor:
        if not self._flat:
            return super().box_sums()
        parts = _parts(self.target)
        sums = torch.cat([boxes.region_sums(_batch(self.target, part), self.ignore) for part in parts])
        return torch.cat([sums[:, :1], sums], dim=1)

    def count_terms(self, preds: Images, rule: Rule) -> Tensor:
        if not self._flat:
            return super().count_terms(preds, rule)
        listed = [self.lattice(i, rule).grid(0) for i in range(len(preds))]
        return torch.cat(
            [
                counts.count_terms(_batch(preds, part), _batch(self.target, part), self.ignore, listed[part])
                for part in _parts(preds, self.target)
            ]
        )

    def soft_sums(self, preds: Tensor, rule: Rule, from_logits: bool, with_gradient: bool) -> SoftSums:
        if not self._flat:
            return super().soft_sums(preds, rule, from_logits, with_gradient)
        dtype = torch.promote_types(preds.dtype, torch.float32)
        gradient = preds.new_empty(preds.shape, dtype=dtype) if with_gradient else None
        listed, sums = [self.lattice(i, rule).grid(0) for i in range(len(preds))], []
        for part in _parts(self.target):
            target, out = _batch(self.target, part), None if gradient is None else _batch(gradient, part)
            sums.append(soft.soft_sums(_batch(preds, part), target, self.ignore, listed[part], from_logits, out))
        overlap, weight, votes = map(torch.cat, zip(*sums, strict=True))
        return SoftSums(overlap, weight, votes, gradient)


def _parts(*sides: Images) -> list[slice]:
    """The images that can share a launch: all of them, unless a side is a list."""
    if all(isinstance(side, Tensor) for side in sides):
        return [slice(None)]
    return [slice(i, i + 1) for i in range(len(sides[0]))]


def _batch(images: Images, part: slice) -> Tensor:
    return (images[part] if isinstance(images, Tensor) else images[part.start][None]).squeeze(-3)
