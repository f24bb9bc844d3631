"""Where in an image EPR was lost."""

import torch
from torch import Tensor

from epr_torch._backends import portable
from epr_torch._backends.choice import run
from epr_torch._backends.contract import Request
from epr_torch._inputs.batch import Batch
from epr_torch._inputs.labels import Images
from epr_torch._measures.counting import request_for
from epr_torch._options import Options


def disagreement(batch: Batch, options: Options) -> Images:
    """Each image's float32 shares from wrongly merged and from wrongly split pairs, in the user's axes."""
    shares = _balanced_shares if options.balanced else _shares
    maps = shares(request_for(batch, options)) if len(batch.preds) else []
    maps = [planes.view(2, *planes.shape[-options.spatial_dims :]) for planes in maps]
    if isinstance(batch.preds, list):
        return maps
    sides = (batch.target if isinstance(batch.target, Tensor) else batch.preds).shape[-options.spatial_dims :]
    return torch.stack(maps) if maps else batch.preds.new_zeros(0, 2, *sides, dtype=torch.float32)


# In both, the sum over all pixels counts each vote twice, which halves each end's share.
def _shares(request: Request) -> list[Tensor]:
    return [sums[:2].float() / sums[2].sum().clamp(min=1) for sums in run(portable.pixel_errors, request)]


def _balanced_shares(request: Request) -> list[Tensor]:
    maps = []
    for tables in run(portable.pixel_tables, request):
        votes = tables.view(2, -1).sum(1).view(2, 1, 1, 1)  # for "apart", and for "together"
        maps.append(tables[1:3].float() / (votes * (votes > 0).sum()).clamp(min=1))
    return maps
