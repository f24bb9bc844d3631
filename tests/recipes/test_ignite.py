from statistics import mean

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests import reference
from tests.scenes import blobs, scores

IMAGES = scores(5, 4, 10, 12) + 4 * torch.nn.functional.one_hot(blobs(5, 10, 12)).movedim(-1, 1)
MASKS = blobs(5, 10, 12).index_fill(1, torch.tensor(0), 255)

pytestmark = pytest.mark.filterwarnings("error::epr_torch.InputWarning")


def test_each_run_of_the_evaluator_scores_its_own_images(recipe):
    evaluator = recipe("ignite", model=torch.nn.Identity())["evaluator"]
    for images, masks in [(IMAGES[:3], MASKS[:3]), (IMAGES[3:], MASKS[3:])]:
        state = evaluator.run(DataLoader(TensorDataset(images, masks), batch_size=2))
        pairs = zip(images.argmax(1), masks[:, None], strict=True)
        expected = mean(reference.terms(*pair, (255,))["epr"] for pair in pairs)
        assert state.metrics == {"epr": pytest.approx(expected, abs=1e-6)}
