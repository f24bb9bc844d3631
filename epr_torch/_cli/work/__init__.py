"""The part of the command line that needs PyTorch, whose import takes seconds. Help and wrong calls do without."""

from epr_torch._cli.work.device import ready
from epr_torch._cli.work.reading import Image, Reader
from epr_torch._cli.work.scoring import TERMS, Row, class_rows, mean_scores, score_image, score_with_tables
from epr_torch._cli.work.streaming import stream

__all__ = [
    "TERMS",
    "Image",
    "Reader",
    "Row",
    "class_rows",
    "mean_scores",
    "ready",
    "score_image",
    "score_with_tables",
    "stream",
]
