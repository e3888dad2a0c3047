"""A column that stays at one value for far longer than it does elsewhere, as a stuck sensor's does.

The chain cannot find that amid noise, since a flat window is nearer to every noisy one than those are to each other.
"""

from typing import NamedTuple

import numpy as np

from torch_mcde.outliers.series.baseline import Deviations
from torch_mcde.outliers.series.grid import Track

MIN_RUNS = 50  # a column that changes less often has no usual length of a run
USUAL_QUANTILE = 0.99
MARGIN = 3  # times a long but usual run


class Stillness(NamedTuple):
    """How still T readings of C columns are."""

    scores: np.ndarray  # (T, C), the log of the factor by which a reading's run exceeds its column's limit, or zero
    lengths: np.ndarray  # (T,), of the run in the column with the highest score, or zero if that score is


class _Runs(NamedTuple):
    """The R runs of equal values in a column. A missing cell ends none, and a long gap in time does."""

    of_readings: np.ndarray  # the run of each value that is not missing
    lengths: np.ndarray  # (R,), the number of different times in each
    values: np.ndarray  # (R,)


def longest_usual_runs(track: Track, deviations: Deviations) -> np.ndarray:
    """Return for each column the number of equal readings in a row up to which nothing is odd."""
    return np.array([MARGIN * _usual_length(_runs(column, deviations)) for column in track.values.T])


def stillness(track: Track, deviations: Deviations, limits: np.ndarray) -> Stillness:
    """Compare each reading's runs with the `longest_usual_runs`."""
    lengths = np.zeros_like(track.values)
    for place, column in enumerate(track.values.T):
        runs = _runs(column, deviations)
        lengths[~np.isnan(column), place] = runs.lengths[runs.of_readings]
    scores = np.log(np.maximum(lengths / limits, 1))
    of_stillest = np.take_along_axis(lengths, scores.argmax(1)[:, None], axis=1)[:, 0]
    return Stillness(scores, np.where(scores.any(1), of_stillest, 0).astype(np.int32))


def _usual_length(runs: _Runs) -> float:
    """Return the greatest length that recurs: in one run of a hundred, in three runs, or in two at one value.

    The percentile alone would miss nights and weekends at rest, since each moving reading is a run of its own.
    """
    if len(runs.lengths) < MIN_RUNS:
        return np.inf
    percentile = np.quantile(runs.lengths, USUAL_QUANTILE, method="lower")
    third_longest = np.sort(runs.lengths)[-3]

    order = np.lexsort((runs.lengths, runs.values))
    has_longer_twin = np.diff(runs.values[order]) == 0
    longest_repeated = runs.lengths[order][:-1][has_longer_twin].max(initial=0)
    return float(max(percentile, third_longest, longest_repeated))


def _runs(column: np.ndarray, deviations: Deviations) -> _Runs:
    present = np.flatnonzero(~np.isnan(column))
    values = column[present]
    gaps_before = np.searchsorted(deviations.grid.gaps, present, side="right")
    starts_run = (np.diff(values, prepend=np.nan) != 0) | (np.diff(gaps_before, prepend=0) > 0)
    counts = starts_run | (np.diff(deviations.seconds[present], prepend=np.nan) != 0)
    of_readings = starts_run.cumsum() - 1
    return _Runs(of_readings, np.bincount(of_readings[counts]), values[starts_run])
