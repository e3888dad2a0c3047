"""How the columns of a series move together, so that one which parts from the others is found at any level."""

from dataclasses import dataclass

import numpy as np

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

        precision = np.linalg.inv(np.cov(x, rowvar=False) + _RIDGE * np.eye(count))
        weights = precision / precision.diagonal()
        centred = x - x.mean(0)
        spreads = spread(centred @ weights)
        columns = np.flatnonzero(spreads < _MOST_MISMATCH * spread(centred))
        weights = weights[:, columns] / np.maximum(spreads[columns], _LEAST_MISMATCH)
        return Relations(columns, weights, x.mean(0) @ weights)

    def mismatches(self, deviations: np.ndarray) -> np.ndarray:
        """Return the `(N, K)` residuals. One is NaN where a column that it needs is missing."""
        is_missing = np.isnan(deviations)
        mismatches = np.where(is_missing, 0, deviations) @ self.weights - self.offsets
        return np.where(is_missing @ (np.abs(self.weights) > _LEAST_WEIGHT), np.nan, mismatches)
