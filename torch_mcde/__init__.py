"""The Markov Chain Density Estimator for PyTorch."""

import importlib
from typing import TYPE_CHECKING

from torch_mcde.moved import forward_moved_modules

if TYPE_CHECKING:
    from torch_mcde import functional, thresholds
    from torch_mcde.density import AdaptiveDensity, ChainClusters, MCDEDensity
    from torch_mcde.guard import Guard
    from torch_mcde.outliers import OutlierScorer
    from torch_mcde.outliers.excess import excess_scores
    from torch_mcde.outliers.series.scorer import SeriesScorer
    from torch_mcde.state import NotFittedError

__version__ = "0.2.0"  # pyproject.toml reads it from here

__all__ = [
    "AdaptiveDensity",
    "ChainClusters",
    "Guard",
    "MCDEDensity",
    "NotFittedError",
    "OutlierScorer",
    "SeriesScorer",
    "excess_scores",
    "functional",
    "thresholds",
]

_HOMES = {
    "AdaptiveDensity": "torch_mcde.density",
    "ChainClusters": "torch_mcde.density",
    "Guard": "torch_mcde.guard",
    "MCDEDensity": "torch_mcde.density",
    "NotFittedError": "torch_mcde.state",
    "OutlierScorer": "torch_mcde.outliers",
    "SeriesScorer": "torch_mcde.outliers.series.scorer",
    "excess_scores": "torch_mcde.outliers.excess",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that the command can print its help and catch Ctrl-C before torch loads."""
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in __all__:
        return importlib.import_module(f"torch_mcde.{name}")
    raise AttributeError(f"module 'torch_mcde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


forward_moved_modules()
