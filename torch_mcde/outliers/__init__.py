"""Anomaly detection with a fitted density.

- `base.CalibratedScorer` is the interface of every scorer: p-values, a threshold and flags.
- `scorer.OutlierScorer` is what users hold. It owns a density module, and the scores of the rows that it fitted.
- `scores` has a file for each way to turn a fitted density into a score.
- `columns` reads data frames, and knows which columns are categories.
- `selection` chooses the rows that are stored, and `screening` those among them that get no weight.
- `coreset` chooses rows that cover the others.
- `patches` scores images by their patches, which `patch_file` keeps on disk during a fit.
- `series/` scores readings over time.
- `defaults` chooses the density and the score from the rows, and `own_density` fits one that the user gave.
- `embeddings` recognises those and fits their density, and `lengths` damps their lengths.
- `classes` adds what class labels tell.
- `calibration` turns scores into p-values, thresholds and flags.
- `explanations` says why a row is odd.
- `excess` is the paper's score for a sample against a baseline.
- `row_keys` recognises fitted rows, and `signals` joins a density's score with an autoencoder's error. Both serve
  the wrappers.
"""

from torch_mcde.outliers.base import CalibratedScorer, Scores
from torch_mcde.outliers.scorer import OutlierScorer

__all__ = ["CalibratedScorer", "OutlierScorer", "Scores"]
