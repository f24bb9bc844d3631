"""The part of the command line that needs PyTorch, whose import takes seconds. Help and wrong calls do without."""

from epr_torch._cli.work.device import ready
from epr_torch._cli.work.reading import Image, Reader
from epr_torch._cli.work.scoring import TERMS, Row, mean_scores, score_image
from epr_torch._cli.work.streaming import stream

__all__ = ["TERMS", "Image", "Reader", "Row", "mean_scores", "ready", "score_image", "stream"]
