"""The points that one view of a series keeps, and the chain's step onto them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_mcde.inputs import has_float64
from torch_mcde.reductions import Mask, Reducer, ScaledPoints

BANDWIDTH = 0.2  # of the median distance between stored points
_DISTANCE_SAMPLE = 256
_LEAST_DISTANCE = 1e-3  # in spreads; it stands in where all points are equal


class Rows(NamedTuple):
    """Rows of a view, with the times of the first and the last reading in each."""

    values: np.ndarray  # (N, D)
    first: np.ndarray  # (N,)
    last: np.ndarray  # (N,)


class Store:
    """The chain on stored rows, which come in the order of time and have no gaps. Queries may hold NaN."""

    def __init__(self, points: Rows, device: torch.device) -> None:
        self._points = points
        self._y = torch.as_tensor(points.values, dtype=torch.float64, device=device if has_float64(device) else "cpu")
        self._scaled = ScaledPoints()

    def bandwidth(self) -> float:
        sample = self._y[:: math.ceil(len(self._y) / _DISTANCE_SAMPLE)]
        return BANDWIDTH * Reducer().median_distance(sample, least=_LEAST_DISTANCE, method="midpoint")

    def expected(self, queries: Rows, bandwidth: float) -> np.ndarray:
        """Return where the chain expects to step from each query, onto the points that do not overlap it."""
        x, mask = self._masked(queries)
        log_h = x.new_tensor(bandwidth).log()
        steps, _ = Reducer().mean_shift(x, self._y, log_h, x.new_zeros(len(self._y)), mask, self._scaled)
        return steps.add_(x).cpu().numpy()

    def nearest(self, queries: Rows) -> np.ndarray:
        """Return the index of each query's nearest point that does not overlap it."""
        x, mask = self._masked(queries)
        return Reducer().nearest(x, self._y, 1, mask)[:, 0].cpu().numpy()

    def _masked(self, queries: Rows) -> tuple[Tensor, Mask]:
        start = self._points.last.searchsorted(queries.first)
        stop = self._points.first.searchsorted(queries.last, side="right")
        if np.any(stop - start == len(self._y)):
            raise ValueError("A window overlaps all that it could be compared with. Choose a shorter window.")
        x = self._y.new_tensor(queries.values)
        is_missing = x.isnan()
        run = torch.tensor(np.stack([start, stop]), device=x.device)
        return x.masked_fill_(is_missing, 0), Mask(run[0], run[1], ~is_missing if is_missing.any() else None)


def sample(candidates: np.ndarray, most: int) -> np.ndarray:
    """Return at most so many of the rising candidates. They are random, since even spacing could match a period."""
    if len(candidates) <= most:
        return candidates
    return np.sort(np.random.default_rng(0).choice(candidates, most, replace=False))


def least_odd(scores: np.ndarray, suspect_share: float) -> np.ndarray:
    """Return the mask of all scores but at most that share, the highest. Equal scores stay together."""
    return scores <= np.quantile(scores, 1 - suspect_share, method="higher")
