"""EPRCallback and `self.log`, with the real Trainers of both Lightning packages."""

import importlib
import pickle
import re
import runpy
import sys
import warnings

import pytest
import torch
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset, TensorDataset
from torchmetrics import MetricCollection

from epr_torch import ExtendedProbabilisticRand, ProbabilisticRand, VariationOfInformation
from epr_torch.functional import extended_probabilistic_rand, probabilistic_rand, variation_of_information
from epr_torch.lightning._padding import UnknownPaddingError, find_padding
from tests.scenes import blobs
from tests.state.test_distributed import EXAMPLES, launch, needs_gloo

PACKAGES = [pytest.importorskip(name) for name in ("lightning.pytorch", "pytorch_lightning")]

from epr_torch.lightning import EPRCallback  # noqa: E402

PREDS, TARGET = blobs(9, 14, 18, seed=1), blobs(9, 14, 18, seed=2)

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*does not have many workers", "ignore:.*LeafSpec", "error:The ``compute`` method", "error:EPRCallback"
)


@pytest.fixture(params=PACKAGES, ids=lambda package: package.__name__)
def pl(request):
    return request.param


def epr(images, **options):
    return extended_probabilistic_rand(PREDS[list(images)], TARGET[list(images)], **options).item()


def dataset(images):
    return TensorDataset(PREDS[list(images)], TARGET[list(images)])


def loader(images, batch_size=2, **options):
    return DataLoader(dataset(images), batch_size=batch_size, **options)


def model(pl, step=lambda module, preds, target: {"preds": preds, "target": target}):
    class Model(pl.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.ones(()))

        def training_step(self, batch):
            return self.weight**2

        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            return step(self, *batch)

        test_step = validation_step

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    return Model()


def trainer(pl, *callbacks, **options):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return pl.Trainer(callbacks=list(callbacks), **quiet | {"accelerator": "cpu", "max_epochs": 2} | options)


def logged(trainer):
    return {key: value.item() for key, value in trainer.callback_metrics.items()}


def test_two_loaders_with_the_sanity_check(pl, tmp_path):
    run = trainer(pl, EPRCallback(ignore_index=0), logger=pl.loggers.CSVLogger(tmp_path), log_every_n_steps=1)
    # Whatever the sanity check left behind would raise the score.
    module = model(pl, lambda m, p, t: {"preds": t if m.trainer.sanity_checking else p, "target": t})
    run.fit(module, loader([0]), [loader(range(5)), loader(range(5, 9), 3)])
    values = {
        "val/epr/dataloader_idx_0": epr(range(5), ignore_index=0),
        "val/epr/dataloader_idx_1": epr(range(5, 9), ignore_index=0),
    }
    assert logged(run) == values
    header, *rows = (line.split(",") for line in next(tmp_path.rglob("metrics.csv")).read_text().splitlines())
    assert [{key: float(row[header.index(key)]) for key in values} for row in rows] == [values] * 2


def test_each_loader_has_its_own_column_of_the_results(pl, capsys):
    results = trainer(pl, EPRCallback()).test(model(pl), {"a": loader(range(5)), "b": loader(range(5, 9))})
    first, second = epr(range(5)), epr(range(5, 9))
    assert results == [{"test/epr/dataloader_idx_0": first}, {"test/epr/dataloader_idx_1": second}]
    assert re.search(f"test/epr.*{first}.*{second}", capsys.readouterr().out)


def test_validate_then_fit_then_test(pl):
    run, module = trainer(pl, EPRCallback(), enable_progress_bar=True), model(pl)
    assert run.validate(module, loader(range(3))) == [{"val/epr": epr(range(3))}]
    run.fit(module, loader([0]), loader(range(3, 8)))
    assert logged(run) == run.progress_bar_metrics == {"val/epr": epr(range(3, 8))}
    assert run.test(module, loader([8])) == [{"test/epr": epr([8])}]
    assert run.validate(module, [loader([1]), loader([2])])[1] == {"val/epr/dataloader_idx_1": epr([2])}


def test_validation_within_an_epoch_and_in_half_precision(pl):
    values = []
    record = pl.callbacks.LambdaCallback(on_validation_end=lambda run, _: values.append(logged(run)))
    options = {"max_epochs": 1, "val_check_interval": 1, "limit_val_batches": 2, "precision": "bf16-true"}
    module = model(pl, lambda m, p, t: {"preds": t if m.global_step == 1 else p, "target": t})
    trainer(pl, EPRCallback(), record, **options).fit(module, loader(range(4)), loader(range(9)))
    assert values == [{}, {"val/epr": 1}, {"val/epr": epr(range(4))}]  # the first is the sanity check


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_checkpoints_and_early_stopping_follow_it(pl, tmp_path):
    best = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", monitor="val/epr", mode="max")
    stop = pl.callbacks.EarlyStopping("val/epr", mode="max", patience=2)
    run = trainer(pl, stop, best, EPRCallback(), enable_checkpointing=True, max_epochs=9)
    module = model(pl, lambda m, p, t: {"preds": t if m.current_epoch == 1 else p, "target": t})
    run.fit(module, loader([0]), loader(range(3)))
    assert (best.best_model_score, best.best_model_path) == (1, str(tmp_path / "epoch=1.ckpt"))
    assert stop.stopped_epoch == 3

    checkpoint = torch.load(best.best_model_path, weights_only=True)
    assert list(checkpoint["state_dict"]) == ["weight"]
    assert not [key for key in checkpoint["callbacks"] if "EPR" in key]
    resumed = trainer(pl, stop, best, EPRCallback(), enable_checkpointing=True, max_epochs=3)
    resumed.fit(model(pl), loader([0]), loader(range(4)), ckpt_path=best.best_model_path)
    assert logged(resumed) == {"val/epr": epr(range(4))}


def test_several_callbacks_and_the_terms(pl):
    callbacks = EPRCallback(return_terms=True), EPRCallback(name="all", pairs="all")
    results = trainer(pl, *callbacks).validate(model(pl), [loader(range(4)), loader(range(4, 9))], verbose=False)
    for index, images in enumerate([slice(4), slice(4, 9)]):
        terms = ExtendedProbabilisticRand(return_terms=True)(PREDS[images], TARGET[images])
        values = {"epr" if term == "epr" else f"epr_{term}": value.item() for term, value in terms.items()}
        values["all"] = epr(range(9)[images], pairs="all")
        assert results[index] == {f"val/{key}/dataloader_idx_{index}": value for key, value in values.items()}


def test_it_can_be_pickled_as_ddp_spawn_does(pl):
    run = trainer(pl, pickle.loads(pickle.dumps(EPRCallback(name="all", pairs="all"))))
    assert run.validate(model(pl), loader([0]), verbose=False) == [{"val/all": epr([0], pairs="all")}]


def test_two_callbacks_need_two_names(pl):
    with pytest.raises((ValueError, RuntimeError), match=r"its own `name`|must be unique"):
        trainer(pl, EPRCallback(), EPRCallback(alpha=0.3)).validate(model(pl), loader([0]))


def test_extract(pl):
    run = trainer(pl, EPRCallback(extract=lambda outputs, batch: (list(outputs), batch[1])))
    assert run.validate(model(pl, lambda m, p, t: p), loader(range(5))) == [{"val/epr": epr(range(5))}]


@pytest.mark.parametrize(
    ("output", "extract", "message"),
    [
        (None, None, 'is None.*return {"preds": logits, "target": target}.*extract='),
        (torch.ones(()), None, "is a Tensor"),
        ({"preds": PREDS, "mask": TARGET}, None, r"keys \['preds', 'mask'\]"),
        (PREDS[:2], lambda outputs, batch: outputs, r"must return \(preds, target\), got a Tensor"),
    ],
)
def test_unreadable_output_fails_in_the_sanity_check(output, extract, message):
    pl = PACKAGES[0]
    run = trainer(pl, EPRCallback(extract=extract))
    with pytest.raises(TypeError, match=message):
        run.fit(model(pl, lambda *_: output), loader([0]), loader([0, 1]))
    assert run.global_step == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "`alpha`"),
        ({"pairs": "some"}, "`pairs`"),
        ({"pairs": "all", "return_terms": True}, "terms exist"),
        ({"ignore_idx": 255}, "`ignore_idx`"),
        ({"extract": "preds"}, "`extract`"),
        ({"name": ""}, "`name`"),
    ],
)
def test_bad_options_fail_at_construction(options, message):
    with pytest.raises(ValueError, match=message):
        EPRCallback(**options)


def import_without(monkeypatch, *packages):
    for name in packages:
        monkeypatch.setitem(sys.modules, name, None)
    return runpy.run_path(importlib.util.find_spec("epr_torch.lightning").origin)["EPRCallback"]


def test_with_only_one_package_installed(pl, monkeypatch):
    (other,) = (package for package in PACKAGES if package is not pl)
    with monkeypatch.context() as patch:
        callback = import_without(patch, other.__name__)()
    assert not isinstance(callback, other.Callback)
    assert trainer(pl, callback).validate(model(pl), loader(range(3))) == [{"val/epr": epr(range(3))}]


def test_without_lightning_it_says_what_to_install(monkeypatch):
    with pytest.raises(ImportError, match=r"epr-torch\[lightning\].*pip install lightning"):
        import_without(monkeypatch, "lightning", "lightning.pytorch", "pytorch_lightning")


def logging_model(pl):
    def step(module, preds, target):
        module.metrics.update(preds, target)
        module.log_dict(module.metrics)
        module.voi(preds, target)
        module.log("voi", module.voi, on_step=True, on_epoch=True)

    module = model(pl, step)
    module.metrics = MetricCollection({"epr": ExtendedProbabilisticRand(), "pr": ProbabilisticRand()})
    module.voi = VariationOfInformation()
    return module


def assert_self_log_works(run, pl):
    run.fit(logging_model(pl), loader([0, 1]), loader(range(6)))
    voi, pr = (
        function(PREDS[:6], TARGET[:6]).item() for function in (variation_of_information, probabilistic_rand)
    )
    assert logged(run) == {"epr": epr(range(6)), "pr": pr, "voi": voi, "voi_epoch": voi}


def test_self_log(pl):
    assert_self_log_works(trainer(pl), pl)


@pytest.mark.parametrize("batch_size", [None, 1, 2, 3])
def test_removing_the_padding_leaves_each_sample_once(batch_size):
    for samples in range(1, 9):
        for processes in range(1, 6):
            data, seen = torch.arange(samples).view(-1, 1, 1), []
            for rank in range(processes):
                batches = DataLoader(data, batch_size, sampler=DistributedSampler(data, processes, rank))
                padding = find_padding([batches])
                for index, batch in enumerate(batches):
                    kept = padding.remove(batch, batch)[0] if padding and padding.batch_idx == index else batch
                    seen += map(int, kept)
            assert sorted(seen) == list(range(samples))


class Backwards(DistributedSampler):
    def __iter__(self):
        return reversed(list(super().__iter__()))


class OwnBatches(BatchSampler):
    pass


def test_padding_that_cannot_be_found_has_a_reason():
    data = range(5)
    usual = DistributedSampler(data, 2, 1)
    unordered = DataLoader(data, sampler=usual)
    unordered.in_order = False  # an argument from torch 2.6
    for loaders, reason in [
        ([unordered], "in_order"),
        ([DataLoader(data, sampler=Backwards(data, 2, 1))], "Backwards draws 6 of 5"),
        ([DataLoader(data, sampler=DistributedSampler(data, 2, 1, drop_last=True))], "drop_last"),
        ([DataLoader(data, batch_sampler=OwnBatches(usual, 2, False))], "OwnBatches"),
        ([DataLoader(data, sampler=usual)] * 2, "CombinedLoader"),
    ]:
        with pytest.raises(UnknownPaddingError, match=reason):
            find_padding(loaders)
    assert find_padding([DataLoader(data, sampler=Backwards(data, 5, 1))]) is None


class Stream(IterableDataset):
    def __init__(self, images):
        self.images = images

    def __iter__(self):
        return ((PREDS[image], TARGET[image]) for image in self.images)


def check_two_processes(rank, folder):
    for pl in PACKAGES:
        _check_two_processes(pl, rank, folder / pl.__name__)


def _check_two_processes(pl, rank, folder):
    def two(*callbacks, **options):
        return trainer(pl, *callbacks, devices=2, strategy="ddp", **options)

    def validate(loaders, module=None, **options):
        """The results, and what the callback warned of."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = two(EPRCallback(**options)).validate(module or model(pl), loaders, verbose=False)
        return results, [
            str(w.message) for w in caught if re.search("EPRCallback|sync_dist|compute", str(w.message))
        ]

    for images, batch_size in [(3, 1), (3, 2), (1, 2), (4, 2)]:
        assert validate(loader(range(images), batch_size)) == ([{"val/epr": epr(range(images))}], [])
    # Lightning wraps a sampler of the user's own.
    assert validate(loader(range(9), sampler=[8, 1, 5])) == ([{"val/epr": epr([8, 1, 5])}], [])
    for shares in ([[], [0, 1, 2]], [[0], [1, 2]]):
        assert validate(DataLoader(Stream(shares[rank]))) == ([{"val/epr": epr(range(3))}], [])
    (terms,), _ = validate(loader(range(5)), return_terms=True)
    assert terms["val/epr"] == epr(range(5))
    assert terms["val/epr_rpp"] + terms["val/epr_rmm"] + terms["val/epr_rpm"] == pytest.approx(epr(range(5)))

    data = dataset(range(3))
    _, (warning,) = validate(DataLoader(data, sampler=Backwards(data)))
    assert "Backwards draws 4 of 3 samples" in warning
    twice = model(pl, lambda m, p, t: {"preds": p.repeat(2, 1, 1), "target": t.repeat(2, 1, 1)})
    _, caught = validate(loader(range(3)), twice)
    assert ["the step gave 4 predictions" in warning for warning in caught] == [True] * rank

    best = pl.callbacks.ModelCheckpoint(folder, monitor="val/epr/dataloader_idx_1", mode="max")
    run, module = two(EPRCallback(), best, enable_checkpointing=True), model(pl)
    run.fit(module, loader([0, 1]), [loader(range(3)), loader(range(4, 9))])
    assert logged(run) == {"val/epr/dataloader_idx_0": epr(range(3)), "val/epr/dataloader_idx_1": epr(range(4, 9))}
    assert best.best_model_score == epr(range(4, 9))
    assert run.validate(module, loader(range(7)), verbose=False) == [{"val/epr": epr(range(7))}]
    assert run.test(module, loader(range(5)), verbose=False) == [{"test/epr": epr(range(5))}]
    assert_self_log_works(two(), pl)


@needs_gloo
def test_two_processes(tmp_path):
    launch([check_two_processes], 2, tmp_path)


def test_the_example_keeps_the_best_checkpoint(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["lightning_training.py", "--output", str(tmp_path)])
    with torch.random.fork_rng():
        runpy.run_path(str(EXAMPLES / "lightning_training.py"), run_name="__main__")
    val, test, path = re.search(r"val/epr (\S+), test/epr (\S+): (.*)", capsys.readouterr().out).groups()
    assert min(float(val), float(test)) > 0.6
    assert [str(file) for file in tmp_path.rglob("*.ckpt")] == [path]
