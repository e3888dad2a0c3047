"""The view that finds single odd readings: each one's deviation, and how far it stands out from its neighbours."""

from dataclasses import dataclass

import numpy as np
import torch

from torch_mcde.outliers.series.baseline import Deviations
from torch_mcde.outliers.series.store import Rows, Store, least_odd, sample

SUSPECT_SHARE = 0.01  # of the stored readings, which are dropped where the readings may hold anomalies
MAX_STORED = 2000


@dataclass(frozen=True, kw_only=True)
class SingleView:
    """The stored readings of one series. A reading's score is the length of the chain's step from it.

    Attributes:
        points: `(M, 2 C)`, their deviations and then their jumps.
        seconds: `(M,)`, their times.
        reach: Readings that are no further apart in time are not compared.
        bandwidth: Of the Gaussian kernel.
        usual: The median length of a step. It grows with the number of columns, and says nothing of a reading.
    """

    points: np.ndarray
    seconds: np.ndarray
    reach: float
    bandwidth: float
    usual: float

    @staticmethod
    def fit(deviations: Deviations, reach: float, device: torch.device, *, novelty: bool) -> "SingleView":
        has_value = ~np.isnan(deviations.values).all(1)
        stored = sample(np.flatnonzero(has_value), MAX_STORED)
        rows = _rows_of(deviations)[stored]
        points = np.nan_to_num(rows)  # a missing value is stored as the usual one
        seconds = deviations.seconds[stored]

        store = Store(Rows(points, seconds, seconds), device)
        bandwidth = store.bandwidth()
        steps = store.expected(Rows(rows, seconds - reach, seconds + reach), bandwidth) - rows
        lengths = np.sqrt(np.nansum(np.square(steps), axis=1))
        kept = least_odd(lengths, 0 if novelty else SUSPECT_SHARE)
        usual = float(np.median(lengths))
        return SingleView(points=points[kept], seconds=seconds[kept], reach=reach, bandwidth=bandwidth, usual=usual)

    def squared_steps(self, deviations: Deviations, device: torch.device) -> np.ndarray:
        """Return `(T, 2, C)`: the squares of each reading's step in its deviations and its jumps, 0 where missing."""
        rows = _rows_of(deviations)
        store = Store(Rows(self.points, self.seconds, self.seconds), device)
        queries = Rows(rows, deviations.seconds - self.reach, deviations.seconds + self.reach)
        squares = np.nan_to_num(np.square(store.expected(queries, self.bandwidth) - rows))
        return squares.reshape(len(rows), 2, -1)

    def scores(self, squared_steps: np.ndarray) -> np.ndarray:
        """Return the `(T,)` lengths of those steps beyond the usual one."""
        return np.maximum(np.sqrt(squared_steps.sum((1, 2))) - self.usual, 0)


def _rows_of(deviations: Deviations) -> np.ndarray:
    return np.hstack([deviations.values, deviations.jumps])
