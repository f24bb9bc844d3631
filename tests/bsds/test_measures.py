import numpy as np
import pytest
import torch

from epr_torch import functional as F
from epr_torch._bsds.files import Result
from epr_torch._bsds.hierarchy import even_thresholds
from epr_torch._bsds.measures import measure
from epr_torch._options import parse_options
from tests.bsds.contours import MEASURES, random_contours, scipy_cut


@pytest.mark.parametrize("kind", ["noise", "closed", "segs"])
@pytest.mark.parametrize(
    "given", [{}, {"ignore_index": (0, 2), "alpha": 0.9, "regions": "connected"}, {"pairs": "all"}], ids=str
)
def test_curves_equal_the_functions_on_each_cut(kind, given, backend, device):
    rng = np.random.default_rng(1)
    ucm2, thresholds = random_contours(kind, rng, 18, 21), even_thresholds(6)
    cuts = np.stack([scipy_cut(ucm2, threshold) for threshold in thresholds])
    target = torch.from_numpy(rng.integers(0, 5, (3, 6, 7)).repeat(3, 1).repeat(3, 2)).to(device)
    result = Result("segs", cuts) if kind == "segs" else Result("ucm2", ucm2)
    curves = measure(result, target, thresholds, parse_options(backend=backend, **given))

    batch = torch.from_numpy(cuts).to(device), target.expand(len(cuts), -1, -1, -1)
    common = {"ignore_index": given.get("ignore_index"), "reduction": "none"}
    expected = (
        F.extended_probabilistic_rand(*batch, **(given | common)),
        F.extended_probabilistic_rand(*batch, balanced=True, **(given | common)),
        F.probabilistic_rand(*batch, pairs="all", **common),
        F.variation_of_information(*batch, **common),
        F.segmentation_covering(*batch, **common),
    )
    for name, values in zip(MEASURES, expected, strict=True):
        np.testing.assert_allclose(getattr(curves, name), values.cpu(), atol=1e-6, err_msg=name)
