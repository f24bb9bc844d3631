"""Records what the importable epr_torch stores, and the values that follow: python -m tests.released.record

A later release adds rows to the tables below. It changes none, since earlier recordings were made with them.
"""

import contextlib
import io
import json
import pickle
import sys
import tempfile
from pathlib import Path

import lightning as L
import numpy as np
import torch
from PIL import Image
from scipy.io import savemat
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

import epr_torch
from epr_torch._cli import main
from epr_torch.lightning import EPRCallback

METRICS = {
    "epr": ("ExtendedProbabilisticRand", {}),
    "epr_terms": ("ExtendedProbabilisticRand", {"return_terms": True, "ignore_index": (0, 9), "alpha": 0.8}),
    "epr_fixed": ("ExtendedProbabilisticRand", {"granularity": (9, 14), "beta": 0.2, "backend": "torch"}),
    "epr_pieces": ("ExtendedProbabilisticRand", {"regions": "connected", "input_format": "annotators"}),
    "pr": ("ProbabilisticRand", {"pairs": "all", "ignore_index": 1}),
    "voi": ("VariationOfInformation", {"ignore_index": 2}),
    "covering": ("SegmentationCovering", {"validate_args": False}),
    # From 0.2.0
    "epr_balanced": ("ExtendedProbabilisticRand", {"balanced": True, "threshold": 1.5}),
    "epr_volume": ("ExtendedProbabilisticRand", {"spatial_dims": 3, "granularity": (3, 9, 14)}),
    "adjusted_rand": ("AdjustedRand", {"ignore_index": 0}),
    "adapted_rand_error": ("AdaptedRandError", {"spatial_dims": 3, "threshold": 1}),
    "voi_terms": ("VariationOfInformation", {"return_terms": True}),
    # From 0.3.0
    "epr_window": ("ExtendedProbabilisticRand", {"window": (5, 12), "upsample": True}),
    "epr_objects": ("ExtendedProbabilisticRand", {"input_format": "objects", "threshold": 1.5, "ignore_index": 0}),
    # From 0.4.0
    "classwise": ("ClasswiseEPR", {"num_classes": 5, "ignore_index": 1, "return_terms": True}),
    "classwise_all": ("ClasswiseEPR", {"num_classes": 6, "pairs": "all"}),
}
LOSSES = {
    "loss": {},
    "loss_options": {"granularity": (8, 8), "ignore_index": 1, "from_logits": False, "reduction": "none"},
    # From 0.2.0
    "loss_all_pairs": {"pairs": "all", "reduction": "sum"},
    "loss_volume": {"spatial_dims": 3, "ignore_index": (0, 1)},
    # From 0.3.0
    "loss_borders": {"window": 5, "balanced": True},
}
CALLBACKS = {
    "callback": {},
    "callback_terms": {"name": "parts", "return_terms": True, "ignore_index": 0},
    # From 0.2.0
    "callback_metric": {"metric": epr_torch.VariationOfInformation(return_terms=True)},
    "callback_balanced": {"balanced": True},
    # From 0.4.0
    "callback_classes": {
        "metric": epr_torch.ClasswiseEPR(5, average="none"),
        "class_names": ["sky", "road", "car", "pole", "sign"],
        "log_worst": 2,
    },
}
COMMANDS = {
    "score": "score preds targets --ignore-index 3",
    "score_all": "score preds targets --pairs all",
    "bsds": "bsds results targets --thresholds 4",
    # From 0.2.0
    "score_threshold": "score preds targets --threshold 1 --regions connected",
    # From 0.3.0
    "score_window": "score preds targets --window 5",
    # From 0.4.0
    "score_classes": "score preds targets --num-classes 5 --ignore-index 3",
    "compare": "compare preds shifted --target targets --num-classes 5 --group (.)",
}


def batch(number, spatial_dims=2, threshold=None, input_format="index", upsample=False, **_):
    """Three synthetic images as logits, with two annotators each. No random generator: those may change."""
    image, annotator, y, x = np.indices((3, 2, 21, 26), np.int64)
    target = ((y + annotator) // (6 + image) + 2 * ((x + number) // 9)) % 5
    chosen = np.roll(target[:, :1], (1 + number, 2), (2, 3)) % 4
    logits = 3.0 * (chosen == np.arange(4)[:, None, None]) + (y * x % 7)[:, :1] / 8 * np.arange(4)[:, None, None]
    if input_format == "objects":
        return torch.from_numpy(logits).float(), torch.from_numpy(target[:, :1] == np.arange(3)[:, None, None])
    if upsample:
        logits = logits[..., ::2, ::2]
    sides = torch.from_numpy(logits if threshold is None else logits[:, :1]).float(), torch.from_numpy(target)
    return sides if spatial_dims == 2 else tuple(side.transpose(0, 1)[None] for side in sides)


def go_on(metric):
    """The value after a second batch."""
    metric.update(*batch(1, **{name: getattr(metric, name) for name in type(metric).__init__.__kwdefaults__}))
    value = metric.compute()
    return {name: term.item() for name, term in value.items()} if isinstance(value, dict) else value.item()


def differentiate(loss, from_logits=True):
    """The loss, and the gradient at a few pixels."""
    logits, target = batch(0, loss.spatial_dims)
    value = loss(logits.requires_grad_() if from_logits else logits.requires_grad_().softmax(1), target)
    (gradient,) = torch.autograd.grad(value.sum(), logits)
    return [
        *value.view(-1).tolist(),
        *(gradient[1] if loss.spatial_dims == 2 else gradient[0, :, 1])[:, 7, 9].tolist(),
    ]


class _Identity(L.LightningModule):
    def validation_step(self, pair):
        return {"preds": pair[0], "target": pair[1]}


def validate(callback):
    """What the callback logs for the second of two processes, whose last image is a repeat, and what it draws."""
    images = TensorDataset(*batch(0))
    loader = DataLoader(images, 2, sampler=DistributedSampler(images, 2, 1, shuffle=False))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    with tempfile.TemporaryDirectory() as scratch:
        trainer = L.Trainer(accelerator="cpu", callbacks=[callback], default_root_dir=scratch, **quiet)
        (logged,) = trainer.validate(_Identity(), loader, verbose=False)
        pictures = sorted(path.relative_to(scratch).as_posix() for path in Path(scratch).rglob("*.png"))
    return logged | ({"pictures": pictures} if pictures else {})


def report(command, folder):
    """A command's JSON on synthetic files, and its CSV if it has one."""
    for name in ("preds", "shifted", "targets", "results"):
        (folder / name).mkdir(exist_ok=True)
    for i, (logits, planes) in enumerate(zip(*batch(0), strict=True)):
        Image.fromarray(logits.argmax(0).byte().numpy()).save(folder / f"preds/{i}.png")
        np.save(folder / f"shifted/{i}.npy", planes[0].roll(i - 1, 1).numpy())
        np.save(folder / f"targets/{i}.npy", planes.numpy())
        contours = np.zeros((43, 53))
        contours[:, 18::18], contours[12 + 2 * i :: 12], contours[:, 8] = 0.9, 0.5, 0.3
        savemat(folder / f"results/{i}.mat", {"ucm2": contours})
    words = [str(folder / word) if (folder / word).is_dir() else word for word in command.split()]
    table = folder / "report.csv"
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        status = main([*words, "--json", *(["--csv", str(table)] if words[0] != "bsds" else [])])
    assert status == 0
    return printed.getvalue(), table.read_bytes() if words[0] != "bsds" else None


def record(folder):
    folder.mkdir()
    values = {}

    def store(name, value):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value, protocol=4))

    for name, (cls, options) in METRICS.items():
        metric = getattr(epr_torch, cls)(**options)
        metric.persistent(True)
        metric.update(*batch(0, **options))
        torch.save(metric.state_dict(), folder / f"{name}.pt")
        store(name, metric)
        values[name] = go_on(metric)
    for name, options in LOSSES.items():
        loss = epr_torch.SoftEPRLoss(**options)
        values[name] = differentiate(loss, options.get("from_logits", True))
        store(name, loss)
    for name, options in CALLBACKS.items():
        callback = EPRCallback(**options)
        values[name] = validate(callback) | {"state_key": callback.state_key}
        del callback.log, callback.log_dict  # Lightning leaves these, which would take the model along
        store(name, callback)
    store("terms", epr_torch.functional.epr_terms(*batch(0)))
    for name, command in COMMANDS.items():
        with tempfile.TemporaryDirectory() as scratch:
            text, table = report(command, Path(scratch))
        (folder / f"{name}.json").write_text(text)
        if table:
            (folder / f"{name}.csv").write_bytes(table)
    (folder / "values.json").write_text(json.dumps(values, indent=1) + "\n")


if __name__ == "__main__":
    record(Path(__file__).parent / (sys.argv[1] if sys.argv[1:] else epr_torch.__version__))
