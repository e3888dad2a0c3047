"""The Markov Chain Density Estimator for PyTorch."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch_mcde import functional, thresholds
    from torch_mcde.density import MCDEDensity
    from torch_mcde.estimate import NotFittedError
    from torch_mcde.outliers import OutlierScorer
    from torch_mcde.scores import excess_scores

__all__ = ["MCDEDensity", "NotFittedError", "OutlierScorer", "excess_scores", "functional", "thresholds"]

_HOMES = {
    "MCDEDensity": "density",
    "NotFittedError": "estimate",
    "OutlierScorer": "outliers",
    "excess_scores": "scores",
}


def __getattr__(name: str) -> object:
    """Import on first use, so that the command can print its help and catch Ctrl-C before torch loads."""
    if name not in __all__:
        raise AttributeError(f"module 'torch_mcde' has no attribute {name!r}")
    module = importlib.import_module(f"torch_mcde.{_HOMES.get(name, name)}")
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
