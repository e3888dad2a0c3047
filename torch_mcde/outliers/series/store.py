"""The points that one view of a series keeps, and the chain's step onto them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from torch_mcde.inputs import has_float64
from torch_mcde.reductions import Reducer
from torch_mcde.reductions.spans import Spanned, means_apart, nearest_apart

BANDWIDTH = 0.2  # of the median distance between stored points
_DISTANCE_SAMPLE = 256
_LEAST_DISTANCE = 1e-3  # in spreads; it stands in where all points are equal


class Rows(NamedTuple):
    """Rows of a view, with the times of the first and the last reading in each."""

    values: np.ndarray  # (N, D)
    first: np.ndarray  # (N,)
    last: np.ndarray  # (N,)


@dataclass(frozen=True)
class Store:
    """The chain on stored rows, which come in the order of time and have no gaps."""

    points: Rows
    device: torch.device

    def bandwidth(self) -> float:
        sample = self.points.values[:: math.ceil(len(self.points.values) / _DISTANCE_SAMPLE)]
        return BANDWIDTH * Reducer().median_distance(torch.tensor(sample), least=_LEAST_DISTANCE, method="midpoint")

    def expected(self, queries: Rows, bandwidth: float) -> np.ndarray:
        """Return where the chain expects to step from each query, onto the points that do not overlap it."""
        means = means_apart(self._spanned(queries), self._spanned(self.points), bandwidth)
        if bool(means.isnan().any()):
            raise ValueError("A window overlaps all that it could be compared with. Choose a shorter window.")
        return means.cpu().numpy()

    def nearest(self, queries: Rows) -> np.ndarray:
        """Return the index of each query's nearest point that does not overlap it."""
        return nearest_apart(self._spanned(queries), self._spanned(self.points)).cpu().numpy()

    def _spanned(self, rows: Rows) -> Spanned:
        device = self.device if has_float64(self.device) else "cpu"  # float32 cannot hold a time
        return Spanned(*(torch.tensor(part, dtype=torch.float64, device=device) for part in rows))


def sample(candidates: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of the rising candidates. They are random, since even spacing could match a period."""
    if len(candidates) <= most:
        return candidates
    return np.sort(np.random.default_rng(0).choice(candidates, most, replace=False))


def least_odd(scores: np.ndarray, suspect_share: float) -> np.ndarray:
    """Return the mask of all scores but at most that share, the highest. Equal scores stay together."""
    return scores <= np.quantile(scores, 1 - suspect_share, method="higher")
