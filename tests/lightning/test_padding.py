"""Finding the sample that `DistributedSampler` repeats."""

import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler

from epr_torch.lightning._padding import UnknownPaddingError, find_padding
from tests.lightning.loops import Backwards

DATA = range(5)
USUAL = DistributedSampler(DATA, 2, 1)


@pytest.mark.parametrize("batch_size", [None, 1, 2, 3])
def test_removing_the_padding_leaves_each_sample_once(batch_size):
    for samples in range(1, 9):
        for processes in range(1, 6):
            data, seen = torch.arange(samples).view(-1, 1, 1), []
            for rank in range(processes):
                batches = DataLoader(data, batch_size, sampler=DistributedSampler(data, processes, rank))
                padding = find_padding([batches])
                for index, batch in enumerate(batches):
                    kept = padding.remove(batch, batch, 2)[0] if padding and padding.batch_idx == index else batch
                    seen += map(int, kept)
            assert sorted(seen) == list(range(samples))


class OwnBatches(BatchSampler):
    pass


def unordered():
    loader = DataLoader(DATA, sampler=USUAL)
    loader.in_order = False  # an argument from torch 2.6
    return loader


UNKNOWN = {
    "in_order": [unordered()],
    "Backwards draws 6 of 5": [DataLoader(DATA, sampler=Backwards(DATA, 2, 1))],
    "drop_last": [DataLoader(DATA, sampler=DistributedSampler(DATA, 2, 1, drop_last=True))],
    "OwnBatches": [DataLoader(DATA, batch_sampler=OwnBatches(USUAL, 2, False))],
    "CombinedLoader": [DataLoader(DATA, sampler=USUAL)] * 2,
}


@pytest.mark.parametrize("reason", UNKNOWN)
def test_padding_that_cannot_be_found_has_a_reason(reason):
    with pytest.raises(UnknownPaddingError, match=reason):
        find_padding(UNKNOWN[reason])


def test_any_order_will_do_where_nothing_is_repeated():
    assert find_padding([DataLoader(DATA, sampler=Backwards(DATA, 5, 1))]) is None
