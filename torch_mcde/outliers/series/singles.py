"""The view that finds single odd readings.

It sees each one's deviation, how far it stands out from its neighbours, and how its columns fit together.
"""

from dataclasses import dataclass

import numpy as np
import torch

from torch_mcde.outliers.series.baseline import Deviations
from torch_mcde.outliers.series.relations import Relations
from torch_mcde.outliers.series.store import Rows, Store, least_odd, sample

# The shares of the stored readings that are dropped, where the readings may hold anomalies.
SUSPECT_SHARE = 0.01  # those with the longest steps
FARTHEST_SHARE = 0.003  # and those farthest from the usual, since a few repeats of one fault step onto each other

_READINGS_AT_A_TIME = 2**15


@dataclass(frozen=True)
class SingleView:
    """The stored readings of one series. A reading's score is the length of the chain's step from it.

    Attributes:
        relations: Those between the C columns.
        points: `(M, 2 C + K)`, the readings' deviations, their jumps and their mismatches.
        seconds: `(M,)`, their times.
        reach: Readings that are no further apart in time are not compared.
        bandwidth: Of the Gaussian kernel.
        usual: The median length of a step. It grows with the number of columns, and says nothing of a reading.
    """

    relations: Relations
    points: np.ndarray
    seconds: np.ndarray
    reach: float
    bandwidth: float
    usual: float

    @staticmethod
    def fit(deviations: Deviations, reach: float, device: torch.device, *, most: int, novelty: bool) -> "SingleView":
        has_value = ~np.isnan(deviations.values).all(1)
        stored = sample(np.flatnonzero(has_value), most)
        relations = Relations.fit(deviations.values[stored])
        rows = _rows_of(deviations, relations, stored)
        points = np.nan_to_num(rows)  # a missing value is stored as the usual one
        seconds = deviations.seconds[stored]

        store = Store(Rows(points, seconds, seconds), device)
        bandwidth = store.bandwidth()
        steps = store.expected(Rows(rows, seconds - reach, seconds + reach), bandwidth) - rows
        lengths = np.sqrt(np.nansum(np.square(steps), axis=1))
        kept = np.ones(len(points), bool)
        if not novelty:
            kept = least_odd(lengths, SUSPECT_SHARE) & least_odd(np.linalg.norm(points, axis=1), FARTHEST_SHARE)
        return SingleView(relations, points[kept], seconds[kept], reach, bandwidth, usual=float(np.median(lengths)))

    def assess(self, deviations: Deviations, device: torch.device) -> tuple[np.ndarray, np.ndarray]:
        """Return the `(T,)` lengths of the steps beyond the usual one, and their `(T, C)` squares by column."""
        store = Store(Rows(self.points, self.seconds, self.seconds), device)
        squares = np.empty_like(deviations.values)
        for start in range(0, len(squares), _READINGS_AT_A_TIME):
            batch = slice(start, start + _READINGS_AT_A_TIME)
            rows = _rows_of(deviations, self.relations, batch)
            seconds = deviations.seconds[batch]
            steps = store.expected(Rows(rows, seconds - self.reach, seconds + self.reach), self.bandwidth) - rows
            squares[batch] = self._by_column(np.nan_to_num(np.square(steps)))
        return np.maximum(np.sqrt(squares.sum(1)) - self.usual, 0), squares

    def _by_column(self, squares: np.ndarray) -> np.ndarray:
        count = len(self.relations.weights)
        totals = squares[:, :count] + squares[:, count : 2 * count]
        totals[:, self.relations.columns] += squares[:, 2 * count :]
        return totals


def _rows_of(deviations: Deviations, relations: Relations, index: np.ndarray | slice) -> np.ndarray:
    values = deviations.values[index]
    return np.hstack([values, deviations.jumps[index], relations.mismatches(values)])
