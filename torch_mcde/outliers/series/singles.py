"""The view that finds single odd readings: each one's deviation, and how far it stands out from its neighbours."""

from dataclasses import dataclass

import numpy as np
import torch

from torch_mcde.outliers.series.baseline import Deviations
from torch_mcde.outliers.series.store import Rows, Store, least_odd, sample

SUSPECT_SHARE = 0.01  # of the stored readings, which are dropped where the readings may hold anomalies
MAX_STORED = 2000

_READINGS_AT_A_TIME = 2**15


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
        rows = _rows_of(deviations, stored)
        points = np.nan_to_num(rows)  # a missing value is stored as the usual one
        seconds = deviations.seconds[stored]

        store = Store(Rows(points, seconds, seconds), device)
        bandwidth = store.bandwidth()
        steps = store.expected(Rows(rows, seconds - reach, seconds + reach), bandwidth) - rows
        lengths = np.sqrt(np.nansum(np.square(steps), axis=1))
        kept = least_odd(lengths, 0 if novelty else SUSPECT_SHARE)
        usual = float(np.median(lengths))
        return SingleView(points=points[kept], seconds=seconds[kept], reach=reach, bandwidth=bandwidth, usual=usual)

    def assess(self, deviations: Deviations, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
        """Return the `(T,)` lengths of the steps beyond the usual one, and their `(T, C)` squares by column."""
        store = Store(Rows(self.points, self.seconds, self.seconds), device)
        squares = np.empty_like(deviations.values)
        for start in range(0, len(squares), _READINGS_AT_A_TIME):
            batch = slice(start, start + _READINGS_AT_A_TIME)
            rows = _rows_of(deviations, batch)
            seconds = deviations.seconds[batch]
            steps = store.expected(Rows(rows, seconds - self.reach, seconds + self.reach), self.bandwidth) - rows
            squares[batch] = np.nansum(np.square(steps).reshape(len(rows), 2, -1), axis=1)
        return np.maximum(np.sqrt(squares.sum(1)) - self.usual, 0), squares


def _rows_of(deviations: Deviations, index: np.ndarray | slice) -> np.ndarray:
    return np.hstack([deviations.values[index], deviations.jumps[index]])
