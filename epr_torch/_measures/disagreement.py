"""Where in an image EPR was lost."""

import torch
from torch import Tensor

from epr_torch._awps.rule import Rule
from epr_torch._backends.contract import Backend
from epr_torch._backends.portable.counts import shares
from epr_torch._backends.portable.tiles import narrowed, tilings
from epr_torch._inputs.batch import Batch
from epr_torch._inputs.labels import Images
from epr_torch._measures.counting import count
from epr_torch._options import Options


def disagreement(batch: Batch, options: Options) -> Images:
    """Each image's float32 shares of -RPM from wrongly merged and wrongly split pairs, in the user's axes."""
    maps = count(_maps, batch, options) if len(batch.preds) else []
    if isinstance(batch.preds, list):
        return maps
    sides = (batch.target if isinstance(batch.target, Tensor) else batch.preds).shape[-options.spatial_dims :]
    return torch.stack(maps) if maps else batch.preds.new_zeros(0, 2, *sides, dtype=torch.float32)


def _maps(backend: Backend, labels: Images, options: Options) -> list[Tensor]:
    maps = []
    for i, image in enumerate(labels):
        window = backend.window(i, Rule.of(options))
        sums = shares(narrowed(image), tilings(backend.target[i], backend.ignore, window))
        # Both ends of a pair count its votes, which halves each one's share.
        maps.append((sums[:2].float() / sums[2].sum().clamp(min=1)).view(2, *image.shape[-options.spatial_dims :]))
    return maps
