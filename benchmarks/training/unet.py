"""A U-Net over the first three stages of ResNet-18 (He et al., 2016)."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from examples.train_camvid import conv, doubled

PRETRAINED = "timm/resnet18.a1_in1k"


class Block(nn.Module):
    """A residual block. Its attributes have the names of the pretrained weights, as do the encoder's."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.conv1, self.bn1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)
        self.conv2, self.bn2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False), nn.BatchNorm2d(outputs)
        self.downsample = nn.Sequential()
        if stride > 1:
            self.downsample.extend([nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)])

    def forward(self, x: Tensor) -> Tensor:
        residual = self.bn2(self.conv2(self.bn1(self.conv1(x)).relu_()))
        return residual.add_(self.downsample(x)).relu_()


class Encoder(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.conv1, self.bn1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False), nn.BatchNorm2d(64)
        self.layer1 = nn.Sequential(Block(64, 64), Block(64, 64))
        self.layer2 = nn.Sequential(Block(64, 128), Block(128, 128))
        self.layer3 = nn.Sequential(Block(128, 256), Block(256, 256))

    def forward(self, images: Tensor) -> list[Tensor]:
        """The features at 1/2, 1/4, 1/8 and 1/16 of the size."""
        half = self.bn1(self.conv1(images)).relu_()
        quarter = self.layer1(F.max_pool2d(half, 3, 2, 1))
        eighth = self.layer2(quarter)
        return [half, quarter, eighth, self.layer3(eighth)]


def pretrained_encoder() -> Encoder:
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    encoder, weights = Encoder(), load_file(hf_hub_download(PRETRAINED, "model.safetensors"))
    encoder.load_state_dict({name: weights[name] for name in encoder.state_dict()})
    return encoder


class Up(nn.Module):
    """Doubles the size of coarse features, and joins them with finer ones."""

    def __init__(self, coarse: int, fine: int, outputs: int) -> None:
        super().__init__()
        # Projecting before the doubling, and adding in place of concatenating, spares a CPU most of the work.
        self.coarse = nn.Conv2d(coarse, outputs, 1, bias=False)
        self.fine = nn.Conv2d(fine, outputs, 1, bias=False)
        self.mix = conv(outputs, outputs)

    def forward(self, coarse: Tensor, fine: Tensor) -> Tensor:
        return self.mix(self.fine(fine).add_(F.interpolate(self.coarse(coarse), scale_factor=2)).relu_())


class UNet(nn.Module):
    def __init__(self, encoder: Encoder, shares: Tensor) -> None:
        """`shares` holds each class's share of the training pixels."""
        super().__init__()
        self.encoder = encoder
        self.ups = nn.ModuleList([Up(256, 128, 96), Up(96, 64, 48), Up(48, 64, 32)])
        self.head = nn.Conv2d(32, len(shares), 1)
        # From an even start, cross-entropy alone does not learn the rare classes in a run as short as ours.
        self.head.bias = nn.Parameter(shares.log())

    def forward(self, images: Tensor) -> Tensor:
        """The logits of normalized (B, 3, H, W) images, whose sides are multiples of 16."""
        *skips, x = self.encoder(images.contiguous(memory_format=torch.channels_last))
        for up, skip in zip(self.ups, reversed(skips), strict=True):
            x = up(x, skip)
        logits = self.head(x).contiguous().float()
        with torch.autocast(images.device.type, enabled=False):
            return doubled(logits)
