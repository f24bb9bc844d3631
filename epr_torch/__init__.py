"""The Extended Probabilistic Rand (EPR) index for PyTorch: a segmentation metric and a loss."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from epr_torch._warnings import InputWarning

__version__ = "0.4.0"

__all__ = [
    "AdaptedRandError",
    "AdjustedRand",
    "ClasswiseEPR",
    "ExtendedProbabilisticRand",
    "InputWarning",
    "ProbabilisticRand",
    "SegmentationCovering",
    "SoftEPRLoss",
    "VariationOfInformation",
    "awps",
    "functional",
]

if TYPE_CHECKING:
    from epr_torch import awps, functional
    from epr_torch.loss import SoftEPRLoss
    from epr_torch.metrics import (
        AdaptedRandError,
        AdjustedRand,
        ClasswiseEPR,
        ExtendedProbabilisticRand,
        ProbabilisticRand,
        SegmentationCovering,
        VariationOfInformation,
    )
else:
    # Importing PyTorch takes seconds, which `epr --help` should not pay.
    def __getattr__(name: str) -> Any:
        if name in ("awps", "functional", "loss", "metrics"):
            return import_module(f"{__name__}.{name}")
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = value = getattr(__getattr__("loss" if name.endswith("Loss") else "metrics"), name)
        return value

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
