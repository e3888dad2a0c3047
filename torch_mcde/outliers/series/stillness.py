"""A column that stays at one value for far longer than it does elsewhere, as a stuck sensor's does.

The chain cannot find that amid noise, since a flat window is nearer to every noisy one than those are to each other.
"""

import numpy as np

from torch_mcde.outliers.series.grid import Track

MIN_RUNS = 50  # a column that changes less often has no usual length of a run
USUAL_QUANTILE = 0.99
MARGIN = 3  # times a long but usual run


def longest_usual_runs(track: Track) -> np.ndarray:
    """Return for each column the number of equal readings in a row up to which nothing is odd."""
    limits = []
    for column in track.values.T:
        _, lengths = _runs(column, track.seconds)
        limits.append(MARGIN * np.quantile(lengths, USUAL_QUANTILE) if len(lengths) >= MIN_RUNS else np.inf)
    return np.array(limits)


def stillness(track: Track, limits: np.ndarray) -> np.ndarray:
    """Return `(T, C)` scores: the log of the factor by which a reading's run exceeds its column's limit, or zero."""
    scores = np.zeros_like(track.values)
    for place, column in enumerate(track.values.T):
        runs, lengths = _runs(column, track.seconds)
        scores[~np.isnan(column), place] = np.log(np.maximum(lengths[runs] / limits[place], 1))
    return scores


def _runs(column: np.ndarray, seconds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the run of each value that is not missing, and the number of different times in each run."""
    present = ~np.isnan(column)
    starts_run = np.diff(column[present], prepend=np.nan) != 0
    counts = starts_run | (np.diff(seconds[present], prepend=np.nan) != 0)
    runs = starts_run.cumsum() - 1
    return runs, np.bincount(runs[counts])
