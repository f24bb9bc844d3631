"""EPRCallback's scores and pictures, read back from what the real loggers wrote."""

import io
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from epr_torch import ClasswiseEPR
from epr_torch.lightning import EPRCallback
from tests.lightning.loops import PACKAGES, PREDS, TARGET, L, epr, loader, model, trainer

NAMES = ["sky", "road", "car", "pole"]


def fit(pl, *loggers, **options):
    """Two epochs of one step each."""
    by_class = EPRCallback(metric=ClasswiseEPR(4, average="none"), class_names=NAMES)
    run = trainer(pl, EPRCallback(log_worst=2), by_class, logger=loggers, log_every_n_steps=1, **options)
    run.fit(model(pl), loader([0]), loader(range(5)))


def pixels(file):
    with Image.open(file) as image:
        return np.array(image.convert("RGB"))


def expected_scores():
    scores = ClasswiseEPR(4, average="none")(PREDS[:5], TARGET[:5]).tolist()
    return {f"val/classwise_epr_{name}": score for name, score in zip(NAMES, scores, strict=True)}


@pytest.fixture(scope="module")
def pictures(tmp_path_factory):
    """What a run without a logger saves."""
    folder = tmp_path_factory.mktemp("plain")
    trainer(L, EPRCallback(log_worst=2), default_root_dir=folder).validate(model(L), loader(range(5)))
    return [pixels(path) for path in sorted(folder.rglob("*.png"))]


@pytest.mark.parametrize("pl", PACKAGES, ids=lambda package: package.__name__)
def test_tensorboard(pl, pictures, tmp_path):
    fit(pl, logger := pl.loggers.TensorBoardLogger(tmp_path))
    events = EventAccumulator(logger.log_dir).Reload()
    assert events.Tags()["images"] == ["val/epr_worst/1", "val/epr_worst/2"]
    for tag, picture in zip(events.Tags()["images"], pictures, strict=True):
        assert [event.step for event in events.Images(tag)] == [1, 2]
        np.testing.assert_array_equal(pixels(io.BytesIO(events.Images(tag)[-1].encoded_image_string)), picture)
    assert {key: events.Scalars(key)[-1].value for key in expected_scores()} == expected_scores()
    assert not list(tmp_path.rglob("*.png"))


def test_files_are_written_too_beside_a_logger_that_shows_no_pictures(tmp_path):
    fit(L, L.loggers.CSVLogger(tmp_path), logger := L.loggers.TensorBoardLogger(tmp_path, "board"), max_epochs=1)
    assert len(EventAccumulator(logger.log_dir).Reload().Tags()["images"]) == 2
    assert len(list(tmp_path.glob("lightning_logs/version_0/val/epr_worst/*/*.png"))) == 2


@pytest.fixture
def wandb(tmp_path, monkeypatch):
    """Offline and without telemetry. Its addresses lead to a server of this test, which must hear nothing."""
    heard = []

    class Listener(BaseHTTPRequestHandler):
        def handle(self):
            heard.append(self.rfile.readline())

    server = HTTPServer(("127.0.0.1", 0), Listener)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    settings = {"MODE": "offline", "ERROR_REPORTING": "false", "CONSOLE": "off"}
    settings |= dict.fromkeys(
        ["X_DISABLE_STATS", "X_DISABLE_META", "X_DISABLE_MACHINE_INFO", "DISABLE_GIT"], "true"
    )
    settings |= dict.fromkeys(["CONFIG_DIR", "CACHE_DIR", "DATA_DIR"], str(tmp_path))
    address = f"http://127.0.0.1:{server.server_port}"
    settings |= dict.fromkeys(["BASE_URL", "X_STATS_COREWEAVE_METADATA_BASE_URL"], address)
    for name, value in settings.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    import wandb

    used = wandb.setup().settings
    assert (used.mode, used.x_disable_stats, used.x_stats_coreweave_metadata_base_url) == (
        "offline",
        True,
        address,
    )
    yield wandb
    wandb.teardown()
    server.shutdown()
    server.server_close()
    assert not heard


def test_weights_and_biases(wandb, pictures, tmp_path):
    logger = L.loggers.WandbLogger(save_dir=tmp_path, offline=True)
    fit(L, logger)
    summary, folder = logger.experiment.summary, Path(logger.experiment.dir)
    scores, shown = {key: summary[key] for key in expected_scores()}, dict(summary["val/epr_worst"])
    wandb.finish()
    assert scores == expected_scores()
    worst = sorted(range(5), key=lambda sample: epr([sample]))[:2]
    assert shown["captions"] == [f"sample {sample}: val/epr {epr([sample]):.3f}" for sample in worst]
    for name, picture in zip(shown["filenames"], pictures, strict=True):
        np.testing.assert_array_equal(pixels(folder / name), picture)
    assert not (tmp_path / "val").exists()
