"""What EPRCallback logs, and when."""

import pickle
import re
import runpy
import sys

import pytest
import torch

from epr_torch import ExtendedProbabilisticRand
from epr_torch.lightning import EPRCallback
from tests.lightning.loops import (
    PREDS,
    TARGET,
    L,
    assert_self_log_works,
    epr,
    loader,
    logged,
    model,
    strict_warnings,
    trainer,
    validate,
)
from tests.state.test_distributed import EXAMPLES

pytestmark = strict_warnings


def test_the_sanity_check_leaves_nothing_behind(pl):
    run = trainer(pl, EPRCallback(ignore_index=0), max_epochs=1)
    module = model(pl, lambda m, p, t: {"preds": t if m.trainer.sanity_checking else p, "target": t})
    run.fit(module, loader([0]), loader(range(5)))
    assert logged(run) == {"val/epr": epr(range(5), ignore_index=0)}


def test_the_logger_gets_one_row_an_epoch_with_every_loader(tmp_path):
    run = trainer(L, EPRCallback(), logger=L.loggers.CSVLogger(tmp_path), log_every_n_steps=1)
    run.fit(model(L), loader([0]), [loader(range(5)), loader(range(5, 9), 3)])
    values = {"val/epr/dataloader_idx_0": epr(range(5)), "val/epr/dataloader_idx_1": epr(range(5, 9))}
    header, *rows = (line.split(",") for line in next(tmp_path.rglob("metrics.csv")).read_text().splitlines())
    assert [{key: float(row[header.index(key)]) for key in values} for row in rows] == [values] * 2


def test_each_loader_has_its_own_column_of_the_results(pl, capsys):
    results = trainer(pl, EPRCallback()).test(model(pl), {"a": loader(range(5)), "b": loader(range(5, 9))})
    first, second = epr(range(5)), epr(range(5, 9))
    assert results == [{"test/epr/dataloader_idx_0": first}, {"test/epr/dataloader_idx_1": second}]
    assert re.search(f"test/epr.*{first}.*{second}", capsys.readouterr().out)


def test_each_run_of_one_trainer_scores_its_own_loaders(pl):
    run, module = trainer(pl, EPRCallback(), max_epochs=1), model(pl)
    assert run.validate(module, loader(range(3))) == [{"val/epr": epr(range(3))}]
    run.fit(module, loader([0]), loader(range(3, 8)))
    assert logged(run) == {"val/epr": epr(range(3, 8))}
    assert run.test(module, loader([8])) == [{"test/epr": epr([8])}]
    assert run.validate(module, [loader([1]), loader([2])])[1] == {"val/epr/dataloader_idx_1": epr([2])}


def test_the_progress_bar_shows_the_score_without_its_terms():
    run = trainer(L, EPRCallback(return_terms=True), enable_progress_bar=True, max_epochs=1)
    run.fit(model(L), loader([0]), loader(range(3)))
    assert run.progress_bar_metrics == {"val/epr": epr(range(3))}


def test_each_validation_within_an_epoch_stands_alone():
    values = []
    record = L.callbacks.LambdaCallback(on_validation_end=lambda run, _: values.append(logged(run)))
    options = {"max_epochs": 1, "val_check_interval": 1, "limit_val_batches": 2}
    module = model(L, lambda m, p, t: {"preds": t if m.global_step == 1 else p, "target": t})
    trainer(L, EPRCallback(), record, **options).fit(module, loader(range(4)), loader(range(9)))
    assert values == [{}, {"val/epr": 1}, {"val/epr": epr(range(4))}]  # the first is the sanity check


def test_half_precision_does_not_round_the_score():
    run = trainer(L, EPRCallback(), precision="bf16-true")
    assert run.validate(model(L), loader(range(4))) == [{"val/epr": epr(range(4))}]


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """ModelCheckpoint and EarlyStopping, after a run that is perfect in epoch 1."""
    best = L.callbacks.ModelCheckpoint(tmp_path_factory.mktemp("fit"), "{epoch}", monitor="val/epr", mode="max")
    stop = L.callbacks.EarlyStopping("val/epr", mode="max", patience=2)
    run = trainer(L, stop, best, EPRCallback(), enable_checkpointing=True, max_epochs=9)
    module = model(L, lambda m, p, t: {"preds": t if m.current_epoch == 1 else p, "target": t})
    run.fit(module, loader([0]), loader(range(3)))
    return best, stop


def test_model_checkpoint_keeps_the_best_epoch(fitted):
    best, _ = fitted
    assert best.best_model_score == 1
    assert best.best_model_path.endswith("epoch=1.ckpt")


def test_early_stopping_follows_it(fitted):
    _, stop = fitted
    assert stop.stopped_epoch == 3


def test_it_adds_nothing_to_a_checkpoint(fitted):
    checkpoint = torch.load(fitted[0].best_model_path, weights_only=True)
    assert list(checkpoint["state_dict"]) == ["weight"]
    assert not [key for key in checkpoint["callbacks"] if "EPR" in key]


@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_a_resumed_run_logs_its_own_images(fitted):
    resumed = trainer(L, EPRCallback(), max_epochs=3)
    resumed.fit(model(L), loader([0]), loader(range(4)), ckpt_path=fitted[0].best_model_path)
    assert logged(resumed) == {"val/epr": epr(range(4))}


def test_each_loader_has_its_own_terms(pl):
    run = trainer(pl, EPRCallback(return_terms=True))
    results = run.validate(model(pl), [loader(range(4)), loader(range(4, 9))], verbose=False)
    for index, images in enumerate([slice(4), slice(4, 9)]):
        terms = ExtendedProbabilisticRand(return_terms=True)(PREDS[images], TARGET[images])
        values = {"epr" if term == "epr" else f"epr_{term}": value.item() for term, value in terms.items()}
        assert results[index] == {f"val/{key}/dataloader_idx_{index}": value for key, value in values.items()}


def test_callbacks_run_side_by_side():
    run = trainer(L, EPRCallback(), EPRCallback(name="all", pairs="all"))
    assert run.validate(model(L), loader([0])) == [{"val/epr": epr([0]), "val/all": epr([0], pairs="all")}]


def test_it_can_be_pickled_as_ddp_spawn_does():
    callback = pickle.loads(pickle.dumps(EPRCallback(name="all", pairs="all")))
    assert validate(callback, loader([0])) == [{"val/all": epr([0], pairs="all")}]


def test_a_used_callback_pickles_no_private_name_of_its_folder():
    validate(callback := EPRCallback(), loader([0]))
    del callback.log, callback.log_dict  # the model's, which Lightning attaches
    assert b"epr_torch.lightning._" not in pickle.dumps(callback)


def test_self_log(pl):
    assert_self_log_works(trainer(pl), pl)


def test_the_example_keeps_the_best_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["lightning_training.py", "--output", str(tmp_path)])
    with torch.random.fork_rng():
        runpy.run_path(str(EXAMPLES / "lightning_training.py"), run_name="__main__")
    val, test, path = re.search(r"val/epr (\S+), test/epr (\S+): (.*)", capsys.readouterr().out).groups()
    assert min(float(val), float(test)) > 0.6
    assert [str(file) for file in tmp_path.rglob("*.ckpt")] == [path]
