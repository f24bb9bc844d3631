"""Score a synthetic data set on several processes, each image once. Any number of them prints the same score.

torchrun --standalone --nproc-per-node 2 examples/distributed_scoring.py
"""

import os

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from epr_torch import ExtendedProbabilisticRand


class Synthetic(Dataset[tuple[Tensor, Tensor]]):
    """Noisy class scores, and the masks that they should give."""

    def __len__(self) -> int:
        return 25

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        generator = torch.Generator().manual_seed(index)
        scores = F.interpolate(torch.randn(1, 4, 4, 4, generator=generator), size=64, mode="bicubic")[0]
        return scores + 0.2 * torch.randn(scores.shape, generator=generator), scores.argmax(0)


def main() -> None:
    cuda = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
    if cuda:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    device = torch.device("cuda" if cuda else "cpu")
    dist.init_process_group("nccl" if cuda else "gloo")

    dataset = Synthetic()
    # Not DistributedSampler, which repeats images until all processes have the same number.
    share = range(dist.get_rank(), len(dataset), dist.get_world_size())
    metric = ExtendedProbabilisticRand().to(device)
    for logits, masks in DataLoader(dataset, batch_size=4, sampler=share):
        metric.update(logits.to(device), masks.to(device))

    score = metric.compute()  # on every process, even one without images
    if dist.get_rank() == 0:
        print(f"EPR {score:.9f}")
    dist.barrier()  # so that no process shuts down while another is still in the exchange
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
