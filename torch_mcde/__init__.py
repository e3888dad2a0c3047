"""The Markov Chain Density Estimator for PyTorch."""

from torch_mcde import functional, thresholds
from torch_mcde.density import MCDEDensity
from torch_mcde.estimate import NotFittedError
from torch_mcde.outliers import OutlierScorer

__all__ = ["MCDEDensity", "NotFittedError", "OutlierScorer", "functional", "thresholds"]
