"""Anomaly detection with a fitted density.

- `scorer.OutlierScorer` is what users hold. It owns a density module, and the scores of the rows that it fitted.
- `scores` has a file for each way to turn a fitted density into a score.
- `defaults` chooses the density and the score from the rows, and `selection` the rows that are stored.
- `calibration` turns scores into p-values, thresholds and flags.
- `explanations` says why a row is odd.
- `excess` is the paper's score for a sample against a baseline.
- `row_keys` recognises fitted rows, and `signals` joins a density's score with an autoencoder's error. Both serve
  the wrappers.
"""

from torch_mcde.outliers.scorer import OutlierScorer

__all__ = ["OutlierScorer"]
