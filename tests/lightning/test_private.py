"""EPRCallback on a Lightning that has lost the private names which it reads."""

import pytest
from torch.utils.data import DataLoader, DistributedSampler

import epr_torch.lightning
from epr_torch.lightning import EPRCallback
from epr_torch.lightning._loaders import running_loaders
from tests.lightning.loops import L, dataset, epr, loader, logged, model, strict_warnings, trainer

pytestmark = strict_warnings


class Without:
    """An object that lacks one private name, as do the private objects within it. Lightning keeps the real one."""

    def __init__(self, whole, missing):
        self.whole, self.missing = whole, missing

    def __getattr__(self, name):
        if name == self.missing:
            raise AttributeError(name)
        value = getattr(self.whole, name)
        return Without(value, self.missing) if name in ("_active_loop", "_combined_loader") else value


@pytest.fixture(params=["_active_loop", "_combined_loader", "_mode"])
def missing(request, monkeypatch):
    monkeypatch.setattr(
        epr_torch.lightning, "running_loaders", lambda run: running_loaders(Without(run, request.param))
    )


def padded(images):
    """The second process's share, which ends in a repeat if the number of images is odd."""
    data = dataset(images)
    return DataLoader(data, 2, sampler=DistributedSampler(data, 2, 1, shuffle=False))


@pytest.mark.usefixtures("missing")
def test_each_loader_and_its_repeat_are_found():
    run, module = trainer(L, EPRCallback(), max_epochs=1), model(L)
    run.fit(module, loader([0]), {"a": padded(range(5)), "b": loader([8])})
    assert logged(run) == {"val/epr/dataloader_idx_0": epr([1, 3]), "val/epr/dataloader_idx_1": epr([8])}
    assert run.validate(module, padded(range(3)), verbose=False) == [{"val/epr": epr([1])}]
    assert run.test(module, padded(range(7)), verbose=False) == [{"test/epr": epr([1, 3, 5])}]


@pytest.mark.usefixtures("missing")
def test_loaders_that_are_read_side_by_side_are_noticed():
    loaders = L.utilities.CombinedLoader([padded(range(3)), padded(range(3))], "min_size")
    module = model(L, lambda _, first, second: {"preds": second[0], "target": second[1]})
    with pytest.warns(epr_torch.InputWarning, match="a CombinedLoader mixes the batches"):
        assert trainer(L, EPRCallback()).validate(module, loaders, verbose=False) == [{"val/epr": epr([1, 0])}]


def test_only_a_private_name_gives_the_mode_before_the_first_batch(pl):
    """A process without any batch needs it to join the others. This fails once Lightning drops that name."""
    groups, loaders = [], [loader([0]), loader([1])]
    look = pl.callbacks.LambdaCallback(
        on_validation_epoch_start=lambda run, _: groups.extend(running_loaders(run))
    )
    trainer(pl, look).validate(model(pl, lambda *_: None), pl.utilities.CombinedLoader(loaders), verbose=False)
    assert groups == [loaders]
