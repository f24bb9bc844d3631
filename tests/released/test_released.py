"""What users stored with each release opens whole, and goes on to the values that the release gave."""

import csv
import json
import pickle
import re
from pathlib import Path

import pytest
import torch

import epr_torch
from epr_torch.lightning import EPRCallback
from tests.released import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/values.json"))


def recorded(table, suffix):
    paths = [path for folder in RELEASES for name in table if (path := folder / f"{name}{suffix}").exists()]
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parent.name}-{path.stem}")


def expected(path):
    return json.loads(path.with_name("values.json").read_text())[path.stem]


def built(name):
    cls, options = record.METRICS[name]
    return getattr(epr_torch, cls)(**options)


def options(module):
    return {name: getattr(module, name) for name in type(module).__init__.__kwdefaults__}


def unpickled(path):
    return pickle.loads(path.read_bytes())


@recorded(record.METRICS, ".pt")
def test_a_state_dict_goes_on(path):
    metric = built(path.stem)
    metric.load_state_dict(torch.load(path, weights_only=True))
    assert record.go_on(metric) == expected(path)


@recorded(record.METRICS, ".pt")
def test_the_same_state_is_written(path):
    metric = built(path.stem)
    metric.persistent(True)
    metric.update(*record.batch(0, **record.METRICS[path.stem][1]))
    torch.testing.assert_close(metric.state_dict(), torch.load(path, weights_only=True), rtol=0, atol=0)


@recorded(record.METRICS, ".pickle")
def test_a_pickled_metric_goes_on(path):
    assert record.go_on(unpickled(path)) == expected(path)


@recorded(record.METRICS, ".pickle")
def test_a_pickled_metric_merges_with_a_new_one(path):
    metric = built(path.stem)
    metric.merge_state(unpickled(path))
    assert record.go_on(metric) == expected(path)


@recorded(record.LOSSES, ".pickle")
def test_a_pickled_loss_gives_its_value_and_gradient(path):
    values = record.differentiate(unpickled(path), record.LOSSES[path.stem].get("from_logits", True))
    assert values == pytest.approx(expected(path), rel=1e-4)


@recorded(record.METRICS, ".pickle")
def test_a_pickled_metric_has_the_defaults_of_newer_options(path):
    old, new = unpickled(path), built(path.stem)
    assert (options(old), repr(old)) == (options(new), repr(new))
    assert record.go_on(unpickled(path).clone()) == expected(path)


@recorded(record.LOSSES, ".pickle")
def test_a_pickled_loss_has_the_defaults_of_newer_options(path):
    old, new = unpickled(path), epr_torch.SoftEPRLoss(**record.LOSSES[path.stem])
    assert (options(old), repr(old)) == (options(new), repr(new))


@recorded(record.CALLBACKS, ".pickle")
def test_a_pickled_callback_logs_the_same(path):
    callback = unpickled(path)
    assert record.validate(callback) | {"state_key": callback.state_key} == expected(path)


def test_a_callback_with_classes_and_pictures_survives_a_pickle():
    callback = EPRCallback(**record.CALLBACKS["callback_classes"])
    values = record.validate(pickle.loads(stored := pickle.dumps(callback)))
    assert b"epr_torch.lightning._" not in stored
    assert values.pop("pictures") == ["val/classwise_epr_worst/epoch=0-step=0/1_sample_1.png"]
    expected = epr_torch.ClasswiseEPR(5, average="none")(*(side[1:2] for side in record.batch(0)))
    assert values["val/classwise_epr_pole"] == expected[3]


@pytest.mark.parametrize("module", [epr_torch.ExtendedProbabilisticRand(), epr_torch.SoftEPRLoss()], ids=repr)
def test_use_adds_no_private_class_to_a_pickle(module):
    def named():
        return set(re.findall(rb"epr_torch[a-z_.]*", pickle.dumps(module)))

    before = named()
    for _ in range(5):
        module(*record.batch(0))
    assert named() == before


@recorded(["terms"], ".pickle")
def test_pickled_terms_open(path):
    torch.testing.assert_close(unpickled(path), epr_torch.functional.epr_terms(*record.batch(0)), rtol=0, atol=0)


def assert_holds(new, old):
    """A report may gain keys, and nothing else."""
    if isinstance(old, dict):
        for key in old.keys() - {"version"}:
            assert_holds(new[key], old[key])
    elif isinstance(old, list):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        # A logarithm's last bit depends on the platform.
        assert new == (pytest.approx(old, rel=1e-14) if isinstance(old, float) else old)
        assert type(new) is type(old)


@recorded(record.COMMANDS, ".json")
def test_a_report_keeps_its_keys_columns_and_values(path, tmp_path):
    text, table = record.report(record.COMMANDS[path.stem], tmp_path)
    assert_holds(json.loads(text), json.loads(path.read_text()))
    if table:
        old = list(csv.reader(path.with_suffix(".csv").read_text().splitlines()))
        assert [row[: len(old[0])] for row in csv.reader(table.decode().splitlines())] == old


@pytest.mark.parametrize("name", ["score_classes", "compare"])
def test_a_report_with_classes_is_the_same_each_time(name, tmp_path):
    text, table = record.report(record.COMMANDS[name], tmp_path)
    assert '"merge"' in text
    assert record.report(record.COMMANDS[name], tmp_path) == (text, table)
