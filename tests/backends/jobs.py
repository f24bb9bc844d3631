"""Requests for the back ends' jobs, from the options as a user writes them."""

from epr_torch._backends.contract import Backward, ClassScores, Counts, Request
from epr_torch._options import Options, parse_options


def request(preds, target, **options):
    """For volumes, which is what back ends take. The loss gives its gradient."""
    return Request(preds, target, parse_options(spatial_dims=3, **options), with_gradient=True)


def labels_of(backend, preds, threshold=None, find_nan=True):
    return backend.predict_labels(ClassScores(preds, Options(threshold=threshold, validate_args=find_nan)))


def divided(backend, counts, formula):
    return backend.divide(Counts(counts, formula, Options()))


def scaled(backend, gradient, slope, upstream, dtype):
    return backend.scale(Backward(gradient, slope, upstream, dtype, Options()))
