"""The worst images of one loader's epoch: kept as the batches pass, and drawn at its end."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor

from epr_torch._backends.contract import Request
from epr_torch._inputs.photographs import as_photograph
from epr_torch._inputs.slips.given import Memory
from epr_torch._state.metric import ExactMetric
from epr_torch.lightning._loggers import Picture
from epr_torch.lightning._samplers import Sample
from epr_torch.lightning._scores import scores_alone
from epr_torch.metrics import ClasswiseEPR


class _Image(NamedTuple):
    """Its tensors are copies on the CPU, so that it holds on to nothing of its batch."""

    score: float
    labels: Tensor
    target: Tensor
    photograph: Tensor | None


class Worst:
    """At most `count` images of this process, by the score that `metric` gives each alone."""

    def __init__(self, count: int, metric: ExactMetric) -> None:
        self._count, self._options, self._memory = count, metric._options, Memory.of(metric)
        self._scores_of, self._sign = scores_alone(metric), 1 if metric.higher_is_better else -1
        if isinstance(metric, ClasswiseEPR):  # Each class's score is a balanced EPR.
            self._options = replace(self._options, balanced=True)
        self._images: dict[Sample, _Image] = {}

    def add(self, batch: Request, rows: Tensor, samples: Sequence[Sample], photographs: Any) -> None:
        """Keep those of a batch that are among the worst so far. `samples` may end in a repeat without a row."""
        scores = self._scores_of(rows)
        new = {samples[i]: i for i, score in enumerate(scores) if not math.isnan(score)}
        worst = self._worst_of({sample: scores[i] for sample, i in new.items()} | self._scores())
        self._images = {sample: image for sample, image in self._images.items() if sample in worst}
        for sample in worst.keys() - self._images.keys():
            i = new[sample]
            labels, target = (side[i].to("cpu", copy=True) for side in (batch.preds, batch.target))
            size = labels.shape[-self._options.spatial_dims :]
            self._images[sample] = _Image(
                scores[i], labels, target, self._photograph(photographs, i, len(samples), size)
            )

    def pictures(self, trainer: Any, key: str) -> list[Picture]:
        """The worst of all processes, the very worst first. Every process calls this, and draws its own."""
        shares = [trainer.strategy.broadcast(self._scores(), process) for process in range(trainer.world_size)]
        # The same score in the same place is the same image: several processes may read all of the data.
        distinct: dict[Any, tuple[Sample, int]] = {}
        for process, share in enumerate(shares):
            for sample, score in share.items():
                distinct.setdefault((score, sample._replace(process=())), (sample, process))
        owners = dict(distinct.values())
        worst = self._worst_of({sample: shares[owner][sample] for sample, owner in owners.items()})
        mine = {
            sample: self._picture(sample, key, trainer.strategy.root_device)
            for sample in worst
            if owners[sample] == trainer.global_rank
        }
        self._images = {}
        return [trainer.strategy.broadcast(mine.get(sample), owners[sample]) for sample in worst]

    def _scores(self) -> dict[Sample, float]:
        return {sample: image.score for sample, image in self._images.items()}

    def _worst_of(self, scores: dict[Sample, float]) -> dict[Sample, float]:
        """The sample breaks a tie, so that the choice does not depend on batches or processes."""
        return dict(sorted(scores.items(), key=lambda item: (self._sign * item[1], item[0]))[: self._count])

    def _photograph(self, photographs: Any, i: int, images: int, size: Sequence[int]) -> Tensor | None:
        """Image `i` of the step's "images". One that does not fit is no reason to end a training."""
        if photographs is None:
            return None
        try:
            if images > 1 and len(photographs) != images:
                raise ValueError(f"There are {len(photographs)} for {images} predictions.")
            is_alone = images == 1 and not isinstance(photographs, (list, tuple))
            return as_photograph("One", photographs if is_alone else photographs[i], size).to("cpu", copy=True)
        except (TypeError, ValueError, LookupError) as error:
            self._memory.warn_once("images", f'EPRCallback draws without the step\'s "images". {error}')
            return None

    def _picture(self, sample: Sample, key: str, device: Any) -> Picture:
        from epr_torch.plot._drawing import draw
        from epr_torch.plot._figure import png_with_caption

        score, labels, target, photograph = self._images[sample]
        caption = f"{sample}: {key} {score:.3f}"
        figure = draw(labels.to(device), target.to(device), photograph, self._options)
        return Picture(png_with_caption(figure, caption), str(sample), caption)
