"""EPRCallback on two real processes. Starting them is slow, so one launch runs every `check_` function."""

import re
import warnings

import pytest
from torch.utils.data import DataLoader, IterableDataset

from epr_torch import ClasswiseEPR, ExtendedProbabilisticRand
from epr_torch.lightning import EPRCallback
from tests.lightning.loops import (
    PACKAGES,
    PREDS,
    TARGET,
    Backwards,
    L,
    assert_self_log_works,
    dataset,
    epr,
    loader,
    logged,
    model,
    recorded_pictures,
    trainer,
    worst,
)
from tests.state.test_distributed import launch, needs_gloo


class Stream(IterableDataset):
    def __init__(self, images):
        self.images = images

    def __iter__(self):
        return ((PREDS[image], TARGET[image]) for image in self.images)


def two(pl, *callbacks, **options):
    return trainer(pl, *callbacks, devices=2, strategy="ddp", **options)


def validate(loaders, *step, pl=L, **options):
    """The results, and what the callback warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = two(pl, EPRCallback(**options)).validate(model(pl, *step), loaders, verbose=False)
    return results, [str(w.message) for w in caught if re.search("EPRCallback|sync_dist|compute", str(w.message))]


def check_repeats_count_once(rank, folder):
    for images, batch_size in [(3, 1), (3, 2), (1, 2), (4, 2)]:
        assert validate(loader(range(images), batch_size)) == ([{"val/epr": epr(range(images))}], [])


def check_a_sampler_that_lightning_wraps(rank, folder):
    for pl in PACKAGES:
        assert validate(loader(range(9), sampler=[8, 1, 5]), pl=pl) == ([{"val/epr": epr([8, 1, 5])}], [])


def check_uneven_and_empty_shares(rank, folder):
    for pl in PACKAGES:
        for shares in ([[], [0, 1, 2]], [[0], [1, 2]]):
            assert validate(DataLoader(Stream(shares[rank])), pl=pl) == ([{"val/epr": epr(range(3))}], [])


def check_the_terms(rank, folder):
    (results,), _ = validate(loader(range(5)), return_terms=True)
    terms = ExtendedProbabilisticRand(return_terms=True)(PREDS[:5], TARGET[:5])
    assert results == {"val/epr": terms.pop("epr")} | {f"val/epr_{term}": value for term, value in terms.items()}


def check_a_sampler_with_its_own_order_warns(rank, folder):
    data = dataset(range(3))
    _, (warning,) = validate(DataLoader(data, sampler=Backwards(data)))
    assert "Backwards draws 4 of 3 samples" in warning


def check_more_predictions_than_samples_warn_where_the_repeat_is(rank, folder):
    _, caught = validate(loader(range(3)), lambda m, p, t: {"preds": [*p, *p], "target": [*t, *t]})
    assert ["the step gave 4 predictions" in warning for warning in caught] == [True] * rank


def check_one_process_may_skip_all_its_batches(rank, folder):
    loaders = [loader(range(3)), loader(range(4, 8))]
    results, caught = validate(loaders, lambda m, p, t: {"preds": p, "target": t} if rank else None)
    assert results == [{"val/epr/dataloader_idx_0": epr([1])}, {"val/epr/dataloader_idx_1": epr([5, 7])}]
    assert len(caught) == 1 - rank


def check_all_raise_if_none_has_scored(rank, folder):
    # The first has no batch, so it cannot know by itself.
    with pytest.raises(TypeError, match="nothing to score"):
        validate(DataLoader(Stream(range(rank))), lambda *_: None)


def check_model_checkpoint_follows_the_score_of_all(rank, folder):
    best = L.callbacks.ModelCheckpoint(folder / "best", monitor="val/epr/dataloader_idx_1", mode="max")
    run = two(L, EPRCallback(), best, enable_checkpointing=True)
    run.fit(model(L), loader([0, 1]), [loader(range(3)), loader(range(4, 9))])
    assert logged(run) == {"val/epr/dataloader_idx_0": epr(range(3)), "val/epr/dataloader_idx_1": epr(range(4, 9))}
    assert best.best_model_score == epr(range(4, 9))


def check_runs_after_fit_find_their_own_repeats(rank, folder):
    for pl in PACKAGES:
        run, module = two(pl, EPRCallback(), max_epochs=1), model(pl)
        run.fit(module, loader([0, 1]), loader(range(3)))
        assert run.validate(module, loader(range(7)), verbose=False) == [{"val/epr": epr(range(7))}]
        assert run.test(module, loader(range(5)), verbose=False) == [{"test/epr": epr(range(5))}]


def check_each_class_is_scored_over_all_processes(rank, folder):
    for images in (loader(range(3)), DataLoader(Stream([[], [0, 1, 2]][rank]))):
        (results,), caught = validate(images, metric=ClasswiseEPR(4, average="none"))
        macro, each = (ClasswiseEPR(4, average=average)(PREDS[:3], TARGET[:3]) for average in ("macro", "none"))
        assert (list(results.values()), caught) == ([macro.item(), *each.tolist()], [])


def captions_of_the_worst(folder, images, count, **options):
    """Those in the files, in order. A second process that wrote would have made a second folder."""
    with recorded_pictures():
        run = two(L, EPRCallback(log_worst=count), default_root_dir=folder, **options)
        run.validate(model(L), images, verbose=False)
    run.strategy.barrier()
    return [path.read_text() for path in sorted(folder.rglob("*.png"))]


def check_the_worst_of_all_are_written_once_by_their_indices(rank, folder):
    cases = [(range(9), None, 3), (range(5), None, 9), (range(9), [8, 1, 5], 9), (range(1), None, 2)]
    for case, (images, sampler, count) in enumerate(cases):
        expected = [f"sample {i}: val/epr {epr([i]):.3f}" for i in worst(sampler or images, count)]
        assert captions_of_the_worst(folder / f"worst{case}", loader(images, sampler=sampler), count) == expected


def check_the_process_that_writes_may_have_no_image(rank, folder):
    captions = captions_of_the_worst(folder / "stream", DataLoader(Stream([[], [0, 1, 2]][rank])), 2)
    assert captions == [f"process 1 batch {i} image 0: val/epr {epr([i]):.3f}" for i in worst(range(3), 2)]


def check_processes_may_have_their_own_data_or_all_of_it(rank, folder):
    own = captions_of_the_worst(folder / "own", loader([2 * rank, 2 * rank + 1]), 4, use_distributed_sampler=False)
    assert own == [f"process {i // 2} sample {i % 2}: val/epr {epr([i]):.3f}" for i in worst(range(4), 4)]
    same = captions_of_the_worst(folder / "same", loader(range(3)), 2, use_distributed_sampler=False)
    assert same == [f"process 0 sample {i}: val/epr {epr([i]):.3f}" for i in worst(range(3), 2)]


def check_self_log(rank, folder):
    assert_self_log_works(two(L), L)


@needs_gloo
def test_two_processes(tmp_path):
    launch([check for name, check in globals().items() if name.startswith("check_")], 2, tmp_path)
