"""The metrics whose value is the mean of one score per image."""

import re
from abc import abstractmethod
from typing import Any

from torch import Tensor

from epr_torch._backends.contract import Request
from epr_torch._inputs.batch import Batch
from epr_torch._measures.catalogue import Measure
from epr_torch._measures.counting import request_for
from epr_torch._measures.fixed_point import mean
from epr_torch._options import Options
from epr_torch._state.metric import ExactMetric


class MeanOverImages(ExactMetric):
    """`total` is the sum of the scores in fixed point, and `images` counts those that have one."""

    def __init__(self, measure: str, options: Options, /, **kwargs: Any) -> None:
        if "reduction" in kwargs:
            function = re.sub("(?<=.)(?=[A-Z])", "_", self._public_class().__name__).lower()
            raise ValueError(
                "A metric keeps only the mean over its images, so it takes no `reduction`. For a score per image, "
                f'call `epr_torch.functional.{function}(preds, target, reduction="none")`.'
            )
        if "num_classes" in kwargs:
            raise ValueError(
                "This score needs no number of classes. Leave `num_classes` out, or take `ClasswiseEPR` for a "
                "score of each class."
            )
        vars(self)["_options"] = options  # which `_measure` reads
        super().__init__(measure, options, (len(self._names),) if options.return_terms else (), **kwargs)

    @property
    @abstractmethod
    def _measure(self) -> Measure:
        """What is averaged. It is not stored, so that pickles do not name it."""

    @property
    def _names(self) -> tuple[str, ...]:
        return self._measure.names

    def _count(self, batch: Batch) -> tuple[Request, Tensor]:
        request = request_for(batch, self._options)
        return request, self._measure.rows(request)

    def _sums(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        sums = rows.sum(0).to(self.total.device)
        return sums[:-1] if self.total.ndim else sums[0], sums[-1]

    def compute(self) -> Any:
        """The mean over all images that have a score, or NaN if none has. With `return_terms`, a dict of means."""
        means = self._measure.finish(mean(self.total, self.images))
        return dict(zip(self._names, means, strict=True)) if self._options.return_terms else means
