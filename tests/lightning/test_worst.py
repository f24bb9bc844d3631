"""EPRCallback's `log_worst`: which images it keeps, and what it draws of them."""

import copy
import gc
import pickle
import sys
import weakref

import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch.overrides import TorchFunctionMode
from torch.utils.data import DataLoader, DistributedSampler

import epr_torch
from epr_torch import ClasswiseEPR, ExtendedProbabilisticRand, InputWarning
from epr_torch.lightning import EPRCallback
from tests.lightning.loops import (
    PREDS,
    TARGET,
    Backwards,
    L,
    dataset,
    epr,
    loader,
    model,
    recorded_pictures,
    strict_warnings,
    trainer,
    validate,
    worst,
)

pytestmark = strict_warnings


@pytest.fixture
def drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with recorded_pictures() as pictures:
        yield pictures


def captions(drawn):
    return [picture.caption for picture in drawn]


def files(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*.png"))


def test_a_real_picture_is_written_with_its_photograph(tmp_path):
    module = model(L, lambda m, p, t: {"preds": p, "target": t, "images": torch.stack([t, 0 * t, 0 * t], 1) > 1})
    trainer(L, EPRCallback(log_worst=1), default_root_dir=tmp_path).validate(module, loader(range(5)))
    (name,) = files(tmp_path)
    assert name == f"val/epr_worst/epoch=0-step=0/1_sample_{worst(range(5), 1)[0]}.png"
    with Image.open(tmp_path / name) as picture:
        assert (255, 0, 0, 255) in {colour for _, colour in picture.getcolors(2**24)}
        assert picture.crop((0, 0, picture.width, 45)).convert("L").getextrema()[0] < 50  # the caption


def test_each_epoch_and_loader_has_its_folder_and_the_sanity_check_none(pl, drawn, tmp_path):
    run = trainer(pl, EPRCallback(log_worst=1), logger=pl.loggers.CSVLogger(tmp_path, ""), log_every_n_steps=1)
    run.fit(module := model(pl), loader([0]), [loader([3]), loader([4])])
    for _ in range(2):
        run.test(module, loader([5]), verbose=False)
    assert files(tmp_path / "version_0") == [
        f"{folder}/1_sample_0.png"
        for folder in [
            "test/epr_worst/epoch=2-step=2-v1",
            "test/epr_worst/epoch=2-step=2",
            *(f"val/epr_worst/dataloader_idx_{i}/epoch={e}-step={e + 1}" for i in (0, 1) for e in (0, 1)),
        ]
    ]
    assert captions(drawn)[:2] == [f"sample 0: val/epr/dataloader_idx_{i} {epr([3 + i]):.3f}" for i in (0, 1)]


def test_a_fast_dev_run_writes_nothing(drawn, tmp_path):
    trainer(L, EPRCallback(log_worst=1), fast_dev_run=True).validate(model(L), loader([0]), verbose=False)
    assert not files(tmp_path)


def score_of(value):
    return (next(iter(value.values())) if isinstance(value, dict) else value).item()


METRICS = [
    *(getattr(epr_torch, name)(ignore_index=0) for name in epr_torch.metrics.__all__ if name != "ClasswiseEPR"),
    ExtendedProbabilisticRand(pairs="all", balanced=True),
    ExtendedProbabilisticRand(window=5, return_terms=True),
    epr_torch.VariationOfInformation(return_terms=True),
    ClasswiseEPR(4),
    ClasswiseEPR(4, pairs="all", average="none", return_terms=True),
]


@pytest.mark.parametrize("metric", METRICS, ids=repr)
def test_every_metric_ranks_by_its_own_score_and_logs_the_same(metric, drawn):
    results = validate(EPRCallback(metric=metric, name="m", log_worst=3), loader(range(9), 4))
    assert results == validate(EPRCallback(metric=metric, name="m"), loader(range(9), 4))
    alone = ClasswiseEPR(4, pairs=metric.pairs) if isinstance(metric, ClasswiseEPR) else metric.clone()
    scores = [score_of(alone(*pair)) for pair in zip(PREDS, TARGET, strict=True)]
    expected = sorted(range(9), key=scores.__getitem__, reverse=not metric.higher_is_better)[:3]
    assert captions(drawn) == [f"sample {i}: val/m {scores[i]:.3f}" for i in expected]
    for picture, i in zip(drawn, expected, strict=True):
        assert torch.equal(picture.labels[0], PREDS[i])
        assert torch.equal(picture.target[0, 0], TARGET[i])
        assert (picture.options.window, picture.options.ignore_index) == (
            metric._options.window,
            metric._options.ignore_index,
        )
        assert picture.options.balanced == getattr(metric, "balanced", isinstance(metric, ClasswiseEPR))


def one_hot(labels):
    return F.one_hot(labels.long(), 4).movedim(-1, 1)


def doubled(labels):
    return labels.repeat_interleave(2, -1).repeat_interleave(2, -2)


FORMS = {
    "half logits": ({}, lambda p, t: (one_hot(p).half(), t)),
    "small logits": ({"upsample": True}, lambda p, t: (one_hot(p).bfloat16(), doubled(t))),
    "one channel": ({"threshold": 1.5}, lambda p, t: (p[:, None].float(), t)),
    "a list of sizes": ({}, lambda p, t: tuple([one[i:] for i, one in enumerate(side)] for side in (p, t))),
    "annotators": ({}, lambda p, t: (p.numpy(), torch.stack([t, t // 2], 1))),
    "one-hot": ({"input_format": "one-hot"}, lambda p, t: (one_hot(p), one_hot(t))),
    "objects": ({"input_format": "objects"}, lambda p, t: (list(one_hot(p)[:, 1:] > 0), list(one_hot(t) > 0))),
    "volumes": ({"spatial_dims": 3}, lambda p, t: (p.unflatten(1, (2, 7)), t.unflatten(1, (2, 7)))),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_input_is_drawn_with_its_score(form, drawn):
    options, convert = FORMS[form]
    validate(EPRCallback(log_worst=1, extract=lambda _, batch: convert(*batch), **options), loader(range(3), 3))
    scores = epr_torch.functional.extended_probabilistic_rand(
        *convert(PREDS[:3], TARGET[:3]), reduction="none", **options
    )
    assert captions(drawn) == [f"sample {scores.argmin()}: val/epr {scores.min():.3f}"]
    assert drawn[0].figure().get_suptitle().startswith(f"EPR {scores.min():.3f}")


def test_images_without_a_score_and_skipped_batches_are_left_out(drawn):
    def step(module, preds, target):
        target[0] = 9
        return None if torch.equal(preds[0], PREDS[2]) else {"preds": preds, "target": target}

    with pytest.warns(InputWarning, match="leaves out each batch"):
        validate(EPRCallback(log_worst=5, ignore_index=9), loader(range(6)), step)
    assert captions(drawn) == [f"sample {i}: val/epr {epr([i]):.3f}" for i in worst([1, 5], 2)]


def test_only_the_worst_are_kept_as_copies_of_labels_and_nothing_is_counted_twice(drawn, monkeypatch):
    batches, kept, counted, callback = [], [], [], EPRCallback(log_worst=2)
    count = ExtendedProbabilisticRand._count
    monkeypatch.setattr(ExtendedProbabilisticRand, "_count", lambda *given: counted.append(1) or count(*given))

    def step(module, preds, target):
        outputs = {"preds": one_hot(preds).float(), "target": target, "images": target / 4}
        batches.extend(weakref.ref(tensor.untyped_storage()) for tensor in outputs.values())
        kept.append(len(callback._tallies[0].worst._images))
        return outputs

    validate(callback, loader(range(9), 3), step)
    gc.collect()
    assert (kept, counted) == ([0, 2, 2], [1, 1, 1])
    assert [storage() for storage in batches] == [None] * 9
    for picture, i in zip(drawn, worst(range(9), 2), strict=True):
        assert picture.labels.untyped_storage().nbytes() <= 8 * PREDS[i].numel()
        assert torch.equal(picture.photograph[..., 0], TARGET[i] / 4)


class Waits(TorchFunctionMode):
    """Counts the calls that would wait for a device."""

    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in ("item", "tolist", "cpu", "numpy", "__bool__", "__float__")
        return func(*args, **kwargs or {})


@pytest.mark.parametrize("log_worst", [0, 1])
def test_only_log_worst_adds_a_wait_to_those_of_the_metric(log_worst, drawn):
    metric, own, bare = ClasswiseEPR(4, average="none", validate_args=False), Waits(), Waits()

    class Watched(EPRCallback):
        def on_validation_batch_end(self, *given):
            with own:
                super().on_validation_batch_end(*given)

    validate(Watched(metric=metric, log_worst=log_worst), loader(range(6)))
    with bare:
        for batch in loader(range(6)):
            metric.update(*batch)
    assert (own.count > bare.count) == bool(log_worst)


def test_it_can_be_pickled_in_the_middle_of_an_epoch(drawn):
    callback, stored = EPRCallback(log_worst=1), []

    def step(module, preds, target):
        copied = copy.copy(callback)
        del copied.log, copied.log_dict  # the model's, which Lightning attaches
        stored.append(pickle.dumps(copied))
        return {"preds": preds, "target": target}

    validate(callback, loader(range(4)), step)
    assert b"epr_torch.lightning._" not in stored[-1]
    assert validate(pickle.loads(stored[-1]), loader([5])) == [{"val/epr": epr([5])}]


DATA = dataset(range(9))
SHUFFLED = DistributedSampler(DATA, 2, 1, seed=3)


@pytest.mark.parametrize(
    ("options", "samples"),
    [
        ({"batch_size": None}, range(9)),
        ({"batch_size": 2, "drop_last": True}, range(8)),
        ({"batch_size": 2, "sampler": [7, 2, 7, 4]}, [7, 2, 4]),
        ({"batch_size": 3, "sampler": SHUFFLED}, list(SHUFFLED)[:-1]),
    ],
)
def test_a_samples_number_is_its_index_in_the_data_set(options, samples, drawn):
    validate(EPRCallback(log_worst=9), DataLoader(DATA, **options), with_images)
    assert captions(drawn) == [f"sample {i}: val/epr {epr([i]):.3f}" for i in worst(samples, 9)]
    assert all(torch.equal(picture.photograph[..., 0], picture.labels[0]) for picture in drawn)


def with_images(module, preds, target):
    return {"preds": preds, "target": target, "images": preds}


@pytest.mark.filterwarnings("ignore:.*has shuffling enabled")
@pytest.mark.parametrize("options", [{"shuffle": True}, {"sampler": Backwards(DATA, 1, 0)}])
def test_in_an_unknown_order_it_gives_the_batch_and_leaves_the_generator_alone(options, drawn):
    seen, states = [], []
    for log_worst in (0, 1):
        with torch.random.fork_rng():
            torch.manual_seed(0)
            step = lambda m, p, t: seen.append(p) or {"preds": p, "target": t}  # noqa: E731
            validate(EPRCallback(log_worst=log_worst), DataLoader(DATA, 3, **options), step)
            states.append(torch.get_rng_state())
    (i,) = worst(range(9), 1)
    batch, image = divmod((torch.cat(seen[:3]) == PREDS[i]).flatten(1).all(1).nonzero().item(), 3)
    assert captions(drawn) == [f"batch {batch} image {image}: val/epr {epr([i]):.3f}"]
    assert torch.equal(*states)


def test_crops_of_a_sample_do_not_take_other_samples_numbers(drawn):
    validate(EPRCallback(log_worst=1), loader([0, 1]), lambda m, p, t: {"preds": [*t, *p], "target": [*t, *t]})
    assert captions(drawn)[0].startswith(f"batch 0 image {2 + worst([0, 1], 1)[0]}:")


@pytest.mark.parametrize(
    ("images", "message"),
    [(torch.ones(3, 14, 18), "There are 3 for 2"), (torch.ones(2, 4, 14, 18), "one channel or three"), (7, "int")],
)
def test_images_that_do_not_fit_warn_once_and_are_left_out(images, message, drawn):
    with pytest.warns(InputWarning, match=f'without the step\'s "images".*{message}') as caught:
        validate(
            EPRCallback(log_worst=3), loader(range(4)), lambda m, p, t: with_images(m, p, t) | {"images": images}
        )
    assert sum(warning.category is InputWarning for warning in caught) == 1
    assert [picture.photograph for picture in drawn] == [None] * 3


def test_a_subclass_scores_and_ranks_in_its_own_way(drawn):
    class Error(ExtendedProbabilisticRand):
        higher_is_better = False

        def update(self, preds, target):
            super().update(preds // 2, target)

        def compute(self):
            return 1 - super().compute()

    errors = [Error()(*pair).item() for pair in zip(PREDS, TARGET, strict=True)]
    (results,) = validate(EPRCallback(metric=Error(), log_worst=1), loader(range(9)))
    assert results == {"val/epr": Error()(PREDS, TARGET).item()}
    assert captions(drawn) == [f"sample {errors.index(max(errors))}: val/epr {max(errors):.3f}"]


def test_a_missing_matplotlib_is_an_error_at_once(monkeypatch):
    monkeypatch.delitem(sys.modules, "epr_torch.plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert validate(EPRCallback(), loader([0])) == [{"val/epr": epr([0])}]
    with pytest.raises(ImportError, match="pip install matplotlib"):
        EPRCallback(log_worst=1)
