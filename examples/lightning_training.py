"""Train on synthetic instance ids with Lightning, and keep the checkpoint with the best EPR.

python examples/lightning_training.py [--output FOLDER] [--devices 2]
"""

import argparse

import lightning as L
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from epr_torch import SoftEPRLoss
from epr_torch.lightning import EPRCallback

COLOURS, CHANNELS, SIZE, VOID = 4, 8, 48, 255


def synthetic(count: int) -> TensorDataset:
    """Noisy images of coloured blobs, and masks whose ids mean nothing from one image to the next."""
    blobs = F.interpolate(torch.randn(count, COLOURS, 4, 4), size=SIZE, mode="bicubic").argmax(1)
    images = F.one_hot(blobs, COLOURS).movedim(-1, 1) + torch.randn(count, COLOURS, SIZE, SIZE)
    masks = torch.stack([torch.randperm(VOID)[image] for image in blobs])
    masks[:, :2] = VOID
    return TensorDataset(images, masks)


class Segmenter(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.model = nn.Conv2d(COLOURS, CHANNELS, 5, padding=2)
        self.near = SoftEPRLoss(window=SIZE // 4, ignore_index=VOID)
        self.far = SoftEPRLoss(pairs="all", ignore_index=VOID)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, masks = batch
        logits = self.model(images)
        return self.near(logits, masks) + 0.3 * self.far(logits, masks)

    def validation_step(self, batch: list[Tensor]) -> dict[str, Tensor]:
        images, masks = batch
        return {"preds": self.model(images), "target": masks}

    test_step = validation_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", default="runs", help="the folder for logs and checkpoints")
    parser.add_argument("--devices", type=int, default=1, help="the number of processes")
    args = parser.parse_args()

    torch.manual_seed(0)
    best = ModelCheckpoint(monitor="val/epr", mode="max")
    trainer = L.Trainer(
        callbacks=[EPRCallback(ignore_index=VOID), best, EarlyStopping("val/epr", mode="max")],
        max_epochs=4,
        devices=args.devices,
        default_root_dir=args.output,
        log_every_n_steps=4,
    )
    train = DataLoader(synthetic(64), batch_size=8, shuffle=True)
    val, test = DataLoader(synthetic(21), batch_size=8), DataLoader(synthetic(21), batch_size=8)
    trainer.fit(Segmenter(), train, val)
    (scores,) = trainer.test(dataloaders=test, ckpt_path="best", verbose=False)
    trainer.print(
        f"val/epr {best.best_model_score:.4f}, test/epr {scores['test/epr']:.4f}: {best.best_model_path}"
    )


if __name__ == "__main__":
    main()
