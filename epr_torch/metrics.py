"""The measures as `torchmetrics.Metric` classes."""

from collections.abc import Sequence
from typing import Any

from epr_torch._measures import catalogue
from epr_torch._options import (
    DEFAULT_ALPHA,
    Average,
    BackendName,
    IgnoreIndex,
    InputFormat,
    Pairs,
    Regions,
    parse_options,
)
from epr_torch._state.classes import TablesOfClasses
from epr_torch._state.mean import MeanOverImages

__all__ = [
    "AdaptedRandError",
    "AdjustedRand",
    "ClasswiseEPR",
    "ExtendedProbabilisticRand",
    "ProbabilisticRand",
    "SegmentationCovering",
    "VariationOfInformation",
]


class ExtendedProbabilisticRand(MeanOverImages):
    """The mean Extended Probabilistic Rand index, from -1 to 1.

    For a pair of pixels, f is +1 if the prediction gives both one label and -1 if not. Each annotator
    votes in the same way, and w is the sum of their votes. With V votes in all,

        EPR = sum(f * w) / V

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        pairs: "awps" samples the pairs in the window, and "all" takes every pair.
        balanced: Weigh same-region and different-region pairs equally, so that predicting one region scores 0.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        return_terms: Return a dict of `epr` and the three terms that add up to it. `rpp` is earned on pairs
            rightly put together, `rmm` on pairs rightly kept apart, and `rpm` is lost on the others.
        kwargs: The options of `torchmetrics.Metric`.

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
        window: int | Sequence[int] | None = None,
        pairs: Pairs = "awps",
        balanced: bool = False,
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        upsample: bool = False,
        backend: BackendName = "auto",
        validate_args: bool = True,
        return_terms: bool = False,
        **kwargs: Any,
    ) -> None:
        options = parse_options(
            alpha=alpha,
            beta=beta,
            regions=regions,
            granularity=granularity,
            window=window,
            pairs=pairs,
            balanced=balanced,
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            threshold=threshold,
            upsample=upsample,
            backend=backend,
            validate_args=validate_args,
            return_terms=return_terms,
        )
        if return_terms and (pairs == "all" or balanced):
            raise ValueError(
                'The terms exist for plain EPR with pairs="awps" only. Leave out `return_terms`, or `pairs` '
                "and `balanced`."
            )
        super().__init__("epr", options, **kwargs)

    @property
    def _measure(self) -> catalogue.Measure:
        return catalogue.EPR_TERMS if self._options.return_terms else catalogue.EPR


class ClasswiseEPR(TablesOfClasses):
    """Balanced EPR for each class, from -1 to 1, or its mean over the classes.

    Each vote on a pair of pixels counts for the annotated class at either end. Over all images, `merge` is the
    share of a class's votes for "apart" that the prediction joins, and `split` the share of its votes for
    "together" that the prediction cuts:

        score = 1 - merge - split

    A class without votes has the score NaN. A class that is found under another name scores 1, so log IoU too.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        num_classes: The labels of `target` run from 0 to num_classes - 1. Those of `preds` are only names.
        average: "macro" for the mean over the classes that have a score, or "none" or None for each class's.
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        pairs: "awps" samples the pairs in the window, and "all" takes every pair.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        return_terms: Return a dict of `epr`, `merge` and `split`, each averaged alike.
        kwargs: The options of `torchmetrics.Metric`.

    Example:
        >>> import torch
        >>> target = torch.tensor([[0, 0, 1, 0, 0, 0, 2, 2, 2]] * 8)
        >>> metric = ClasswiseEPR(3, average="none", window=3)
        >>> metric(target.masked_fill(target == 1, 0), target).round(decimals=1)  # the thin class is missed
        tensor([0.3000, 0.0000, 1.0000])
    """

    higher_is_better = True
    plot_lower_bound = -1.0
    plot_upper_bound = 1.0

    def __init__(
        self,
        num_classes: int,
        *,
        average: Average = "macro",
        alpha: float = DEFAULT_ALPHA,
        beta: float | None = None,
        regions: Regions = "label",
        granularity: Sequence[float] | None = None,
        window: int | Sequence[int] | None = None,
        pairs: Pairs = "awps",
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        upsample: bool = False,
        backend: BackendName = "auto",
        validate_args: bool = True,
        return_terms: bool = False,
        **kwargs: Any,
    ) -> None:
        options = parse_options(
            num_classes=num_classes,
            average=average,
            alpha=alpha,
            beta=beta,
            regions=regions,
            granularity=granularity,
            window=window,
            pairs=pairs,
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            threshold=threshold,
            upsample=upsample,
            backend=backend,
            validate_args=validate_args,
            return_terms=return_terms,
        )
        super().__init__(options, **kwargs)


class ProbabilisticRand(MeanOverImages):
    """The mean Probabilistic Rand index, from 0 to 1.

    It is the share of the annotators' votes on pairs of pixels, together or apart, that the prediction
    agrees with: PR = (EPR + 1) / 2. With pairs="all" it is the PRI of the BSDS500 benchmark.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        alpha: The size of the window, as a share of the mean region size.
        beta: The step between the offsets in the window, in the same unit. None means alpha / 10.
        regions: What is measured as one region: all pixels of a "label", or each "connected" component.
        granularity: A fixed mean region (height, width), in place of measuring each image.
        window: The size of the window in pixels, for all axes or for each. It replaces the four options above.
        pairs: "awps" samples the pairs in the window, and "all" takes every pair.
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        kwargs: The options of `torchmetrics.Metric`.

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
        window: int | Sequence[int] | None = None,
        pairs: Pairs = "awps",
        ignore_index: IgnoreIndex = None,
        input_format: InputFormat = "index",
        spatial_dims: int = 2,
        threshold: float | None = None,
        upsample: bool = False,
        backend: BackendName = "auto",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        options = parse_options(
            alpha=alpha,
            beta=beta,
            regions=regions,
            granularity=granularity,
            window=window,
            pairs=pairs,
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            threshold=threshold,
            upsample=upsample,
            backend=backend,
            validate_args=validate_args,
        )
        # It keeps EPR's state, so a MetricCollection that holds both counts the pairs once.
        super().__init__("epr", options, **kwargs)


class AdjustedRand(MeanOverImages):
    """The mean Rand index adjusted for chance: 1 for a match, and about 0 for shuffled labels.

    Of V votes on all pairs of pixels, let t say "together", j be on pairs that the prediction puts together,
    and n be both. Then

        adjusted Rand = (n - t j / V) / ((t + j) / 2 - t j / V)

    With one annotator it is scikit-learn's `adjusted_rand_score`, and with ignore_index=0 it is FG-ARI.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        kwargs: The options of `torchmetrics.Metric`.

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
        upsample: bool = False,
        backend: BackendName = "auto",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        options = parse_options(
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            threshold=threshold,
            upsample=upsample,
            backend=backend,
            validate_args=validate_args,
        )
        super().__init__("adjusted_rand", options, **kwargs)


class AdaptedRandError(MeanOverImages):
    """The mean adapted Rand error, from 0 for a match to 1.

    Of the votes on all pairs, let t say "together", j be on pairs that the prediction puts together, and
    n be both. Then

        adapted Rand error = 1 - 2 n / (t + j)

    With one annotator and ignore_index=0 it is scikit-image's, which ignores label 0 unasked.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        kwargs: The options of `torchmetrics.Metric`.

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
        upsample: bool = False,
        backend: BackendName = "auto",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        options = parse_options(
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            threshold=threshold,
            upsample=upsample,
            backend=backend,
            validate_args=validate_args,
        )
        super().__init__("adapted_rand_error", options, **kwargs)


class VariationOfInformation(MeanOverImages):
    """The mean variation of information in bits. Lower is better.

    With S the prediction and G an annotation, it is H(S | G) + H(G | S), averaged over the annotators.
    Each one's ignored pixels are dropped from both sides.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        return_terms: Return a dict of `voi`, `split` = H(S | G) and `merge` = H(G | S).
        kwargs: The options of `torchmetrics.Metric`.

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
        upsample: bool = False,
        backend: BackendName = "auto",
        validate_args: bool = True,
        return_terms: bool = False,
        **kwargs: Any,
    ) -> None:
        options = parse_options(
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            threshold=threshold,
            upsample=upsample,
            backend=backend,
            validate_args=validate_args,
            return_terms=return_terms,
        )
        super().__init__("voi", options, **kwargs)

    @property
    def _measure(self) -> catalogue.Measure:
        return catalogue.VOI_TERMS if self._options.return_terms else catalogue.VOI


class SegmentationCovering(MeanOverImages):
    """The mean covering of the annotations by the prediction, from 0 to 1.

    It is each annotated region's best IoU with a predicted region, averaged by area over all annotators.
    Each one's ignored pixels are dropped from both sides. A mean gives every image the same weight, whereas
    the BSDS500 benchmark pools the areas of the whole data set.

    Shapes:
        - `preds`: (B, H, W) label maps, (B, C, H, W) class scores, one (H, W) map, or a list of images.
        - `target`: a label map for each image, or (K, H, W) for K annotators.

    Args:
        ignore_index: One or several labels of `target` that mark unlabelled pixels.
        input_format: What a stack of maps holds: "annotators", "one-hot" classes, or the masks of "objects".
            The default, "index", also reads annotators, but raises an error if they look one-hot.
        spatial_dims: 3 for volumes, where each (H, W) becomes (D, H, W).
        threshold: Turns one channel into the labels `preds > threshold`: 0.0 for logits, 0.5 for probabilities.
        upsample: Resize logits or probabilities that are smaller than `target` by linear interpolation.
        backend: "torch", "numba" or "triton". "auto" takes the fastest for the device.
        validate_args: False skips the checks that read tensor values.
        kwargs: The options of `torchmetrics.Metric`.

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
        upsample: bool = False,
        backend: BackendName = "auto",
        validate_args: bool = True,
        **kwargs: Any,
    ) -> None:
        options = parse_options(
            ignore_index=ignore_index,
            input_format=input_format,
            spatial_dims=spatial_dims,
            threshold=threshold,
            upsample=upsample,
            backend=backend,
            validate_args=validate_args,
        )
        super().__init__("covering", options, **kwargs)
