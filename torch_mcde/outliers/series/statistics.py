"""Medians, means and spreads of values with gaps. NumPy's own are slow on many short rows, and warn of empty ones."""

import numpy as np

SPREAD_QUANTILE = 0.98


def median(values: np.ndarray, fewest: int = 1) -> np.ndarray:
    """Return the median along the first axis, without NaN. It is NaN where there are fewer than `fewest` values."""
    if len(values) == 0:
        return np.full(values.shape[1:], np.nan)
    rising = np.sort(values, axis=0)  # NaN comes last
    counts = (~np.isnan(values)).sum(0, keepdims=True)
    lower = np.take_along_axis(rising, np.maximum(counts - 1, 0) // 2, axis=0)
    upper = np.take_along_axis(rising, counts // 2, axis=0)
    return np.where(counts >= fewest, (lower + upper) / 2, np.nan)[0]


def group_means(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Return the `(count, C)` means of `(N, C)` values by their `(N,)` groups. A group without values gets NaN."""
    means = np.full((count, values.shape[1]), np.nan)
    for column, cells in enumerate(values.T):
        is_known = ~np.isnan(cells)
        sizes = np.bincount(groups[is_known], minlength=count)
        sums = np.bincount(groups[is_known], cells[is_known], minlength=count)
        np.divide(sums, sizes, out=means[:, column], where=sizes > 0)
    return means


def spread(deviations: np.ndarray) -> np.ndarray:
    """Return for each of `(N, C)` columns the size that all but a few of its deviations stay within, or 0.

    A high quantile, unlike the median, counts the bursts that are usual for a series as its ordinary range.
    """
    spreads = np.zeros(deviations.shape[1])
    for column, cells in enumerate(np.abs(deviations.T)):
        sizes = cells[~np.isnan(cells)]
        if len(sizes):
            spreads[column] = np.quantile(sizes, SPREAD_QUANTILE, method="lower") or sizes.mean()
    return spreads
