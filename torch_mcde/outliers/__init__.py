"""Anomaly scores."""

from torch_mcde.outliers.scorer import OutlierScorer

__all__ = ["OutlierScorer"]
