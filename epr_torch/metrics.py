"""The measures as `torchmetrics.Metric` classes. Each gives the mean of its images' scores."""

from collections.abc import Sequence
from typing import Any

from epr_torch import _settings, functional
from epr_torch._interface.docstrings import documented
from epr_torch._measures import catalogue
from epr_torch._options import (
    DEFAULT_ALPHA,
    BackendName,
    IgnoreIndex,
    InputFormat,
    Pairs,
    Regions,
    flag,
    options_in,
)
from epr_torch._state.metric import MeanOverImages

__all__ = [
    "AdaptedRandError",
    "AdjustedRand",
    "ExtendedProbabilisticRand",
    "ProbabilisticRand",
    "SegmentationCovering",
    "VariationOfInformation",
]


@documented(
    like=functional.extended_probabilistic_rand,
    return_terms="give a dict of `epr` and its terms: `rpp`, earned on pairs rightly put together, `rmm`, "
    "earned on pairs rightly kept apart, and `rpm`, lost on the others.",
)
class ExtendedProbabilisticRand(MeanOverImages):
    """The mean Extended Probabilistic Rand index, from -1 to 1.

    {definition}

    {options}

    Example:
        >>> import torch
        >>> target = torch.tensor([[0, 0, 1, 255]] * 4)
        >>> metric = ExtendedProbabilisticRand(ignore_index=255)
        >>> metric.update(torch.tensor([[5, 5, 9, 9]] * 4), target)
        >>> metric.compute()
        tensor(1.)
    """

    higher_is_better = True
    plot_lower_bound = -1.0
    plot_upper_bound = 1.0

    def __init__(
        self,
        *,
        alpha: float = DEFAULT_ALPHA,
        beta: float | None = None,
        regions: Regions = "label",
        granularity: Sequence[float] | None = None,
        pairs: Pairs = "awps",
        balanced: bool = False,
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        backend: BackendName = "auto",
        validate_args: bool = True,
        return_terms: bool = False,
        **kwargs: Any,
    ) -> None:
        options = options_in(locals())
        if flag("return_terms", return_terms) and (pairs == "all" or balanced):
            raise ValueError(
                'The terms exist for plain EPR with pairs="awps" only. Leave out `return_terms`, or `pairs` '
                "and `balanced`."
            )
        super().__init__(options, _settings.of_epr(options, return_terms), return_terms, **kwargs)

    @property
    def _measure(self) -> catalogue.Measure:
        return catalogue.EPR_TERMS if self._return_terms else catalogue.EPR


@documented(like=functional.probabilistic_rand)
class ProbabilisticRand(MeanOverImages):
    """The mean Probabilistic Rand index, from 0 to 1.

    {definition}

    {options}

    Example:
        >>> import torch
        >>> metric = ProbabilisticRand(pairs="all")
        >>> metric(torch.tensor([[1, 1, 2, 2, 2, 3]]), torch.tensor([[1, 1, 1, 2, 2, 2]]))
        tensor(0.6000)
    """

    higher_is_better = True
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0
    _measure = catalogue.PR

    def __init__(
        self,
        *,
        alpha: float = DEFAULT_ALPHA,
        beta: float | None = None,
        regions: Regions = "label",
        granularity: Sequence[float] | None = None,
        pairs: Pairs = "awps",
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        backend: BackendName = "auto",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        options = options_in(locals())
        # It keeps EPR's state, so a MetricCollection that holds both counts the pairs once.
        super().__init__(options, _settings.of_epr(options, False), **kwargs)


@documented(like=functional.adjusted_rand)
class AdjustedRand(MeanOverImages):
    """The mean Rand index adjusted for chance: 1 for a match, and about 0 for shuffled labels.

    {definition}

    {options}

    Example:
        >>> import torch
        >>> foreground_ari = AdjustedRand(ignore_index=0)
        >>> foreground_ari(torch.tensor([[4, 4, 4, 5, 6]]), torch.tensor([[0, 1, 1, 2, 2]]))
        tensor(0.5714)
    """

    higher_is_better = True
    plot_lower_bound = -0.5
    plot_upper_bound = 1.0
    _measure = catalogue.ADJUSTED_RAND

    def __init__(
        self,
        *,
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        backend: BackendName = "auto",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(options_in(locals()), {"measure": "adjusted_rand"}, **kwargs)


@documented(like=functional.adapted_rand_error)
class AdaptedRandError(MeanOverImages):
    """The mean adapted Rand error, from 0 for a match to 1.

    {definition}

    {options}

    Example:
        >>> import torch
        >>> AdaptedRandError()(torch.tensor([[0, 0, 1, 2]]), torch.tensor([[0, 0, 1, 1]]))
        tensor(0.3333)
    """

    higher_is_better = False
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0
    _measure = catalogue.ADAPTED_RAND_ERROR

    def __init__(
        self,
        *,
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        backend: BackendName = "auto",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(options_in(locals()), {"measure": "adapted_rand_error"}, **kwargs)


@documented(
    like=functional.variation_of_information,
    return_terms="give a dict of `voi`, `split` = H(S | G) and `merge` = H(G | S).",
)
class VariationOfInformation(MeanOverImages):
    """The mean variation of information in bits. Lower is better.

    {definition}

    {options}

    Example:
        >>> import torch
        >>> metric = VariationOfInformation(return_terms=True)
        >>> metric(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        {'voi': tensor(1.), 'split': tensor(0.), 'merge': tensor(1.)}
    """

    higher_is_better = False
    plot_lower_bound = 0.0

    def __init__(
        self,
        *,
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        backend: BackendName = "auto",
        validate_args: bool = True,
        return_terms: bool = False,
        **kwargs: Any,
    ) -> None:
        options = options_in(locals())
        terms = {"return_terms": True} if flag("return_terms", return_terms) else {}
        super().__init__(options, {"measure": "voi", **terms}, return_terms, **kwargs)

    @property
    def _measure(self) -> catalogue.Measure:
        return catalogue.VOI_TERMS if self._return_terms else catalogue.VOI


@documented(like=functional.segmentation_covering)
class SegmentationCovering(MeanOverImages):
    """The mean covering of the annotations by the prediction, from 0 to 1.

    {definition}

    {options}

    Example:
        >>> import torch
        >>> SegmentationCovering()(torch.tensor([[0, 0, 0, 0]]), torch.tensor([[0, 0, 1, 1]]))
        tensor(0.5000)
    """

    higher_is_better = True
    plot_lower_bound = 0.0
    plot_upper_bound = 1.0
    _measure = catalogue.COVERING

    def __init__(
        self,
        *,
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        backend: BackendName = "auto",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(options_in(locals()), {"measure": "covering"}, **kwargs)
