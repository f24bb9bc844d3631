"""Read label maps from image, NumPy, MATLAB and NIfTI files."""

from epr_torch._warnings import LossyFileWarning
from epr_torch.io._read import read_labels

__all__ = ["LossyFileWarning", "read_labels"]
