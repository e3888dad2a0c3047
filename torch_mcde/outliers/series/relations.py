"""How the columns of a series move together, so that one which parts from the others is found at any level."""

from dataclasses import dataclass

import numpy as np
import torch

from torch_mcde.outliers.scores.regressions import known_residuals, precision_matrix
from torch_mcde.outliers.series.statistics import spread

_READINGS_PER_COLUMN = 20  # with fewer, a regression flatters the readings that it was fitted to
_LARGEST_FITTED = 3  # in spreads; a reading beyond would bend the regression
_RIDGE = 1e-5  # of a squared spread
_LEAST_WEIGHT = 0.05  # a missing column with less is taken to be as usual
_LEAST_MISMATCH = 0.01  # in spreads
_MOST_MISMATCH = 0.5  # of a column's own spread, for the others to say something of it


@dataclass(frozen=True)
class Relations:
    """The least-squares residual of each column on the others, for the K columns that those predict well.

    Attributes:
        columns: `(K,)`, which those are.
        weights: `(C, K)`, from deviations to the residuals, each in its own spread.
        offsets: `(K,)`, to take off those.
    """

    columns: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray

    @staticmethod
    def fit(deviations: np.ndarray) -> "Relations":
        """Fit on `(N, C)` deviations, in spreads."""
        count = deviations.shape[1]
        is_absent = np.isnan(deviations).all(0)
        x = np.where(is_absent, 0, deviations)
        x = x[(np.abs(x) <= _LARGEST_FITTED).all(1)]
        if count == 1 or len(x) < _READINGS_PER_COLUMN * count:
            return Relations(np.empty(0, np.int64), np.empty((count, 0)), np.empty(0))

        centred = x - x.mean(0)
        precision = precision_matrix(torch.from_numpy(centred), _RIDGE, correction=1).numpy()
        weights = precision / precision.diagonal()
        spreads = spread(centred @ weights)
        columns = np.flatnonzero(spreads < _MOST_MISMATCH * spread(centred))
        weights = weights[:, columns] / np.maximum(spreads[columns], _LEAST_MISMATCH)
        return Relations(columns, weights, x.mean(0) @ weights)

    def mismatches(self, deviations: np.ndarray) -> np.ndarray:
        """Return the `(N, K)` residuals. One is NaN where a column that it needs is missing."""
        x, weights, offsets = (torch.from_numpy(part) for part in (deviations, self.weights, self.offsets))
        gaps = x.isnan()
        return known_residuals(x.masked_fill(gaps, 0), gaps, weights, offsets, weights.abs() > _LEAST_WEIGHT).numpy()
