"""The length of a window, from the readings alone."""

import math

import numpy as np
from scipy import fft, signal

from torch_mcde.outliers.series.grid import Grid, Track, usual_interval
from torch_mcde.outliers.series.statistics import median, spread

SHORTEST = 2
LONGEST = 256
WINDOWS_PER_SERIES = 4  # at least, end to end: each must have others that it does not overlap
LEAST_PROMINENCE = 0.3  # of a peak of the autocorrelation, for it to be a period

_MOST_VALUES = 4096  # in a window of many columns
_LONG_ENOUGH = 16  # however many they are


def choose_window(tracks: list[Track]) -> int:
    """Return the window that suits the series of the median reading."""
    windows = [_window_of(track) for track in tracks]
    sizes = [len(track.values) for track in tracks]
    return int(np.quantile(np.repeat(windows, sizes), 0.5, method="lower"))


def short_window(window: int) -> int:
    """Return the length of the short windows that go with the long ones."""
    return max(window // 8, SHORTEST)


def longest_window(track: Track) -> int:
    """Return the longest window that a series has enough distinct times with a value for."""
    has_value = ~np.isnan(track.values).all(1)
    return len(np.unique(track.seconds[has_value])) // WINDOWS_PER_SERIES


def _window_of(track: Track) -> int:
    """Take twice the root of the length, so that windows and their number grow alike, or a period if that is more."""
    count = len(np.unique(track.seconds))
    columns = track.values.shape[1]
    longest = min(longest_window(track) // 2, LONGEST, max(_MOST_VALUES // columns, _LONG_ENOUGH))
    window = max(math.isqrt(4 * count), period_of(track, longest) or 0)
    return max(min(window, longest), SHORTEST)


def period_of(track: Track, longest: int) -> int | None:
    """Return the lag of the first clear peak of the autocorrelation, in slots, or None if there is none."""
    values = Grid.of(track.seconds, usual_interval(track.seconds)).place(track.values)
    deviations = values - median(values)
    spreads = spread(deviations)
    varying = np.nan_to_num(deviations[:, spreads > 0] / spreads[spreads > 0]).clip(-1, 1)
    if varying.size == 0 or longest < SHORTEST:
        return None
    size = fft.next_fast_len(2 * len(varying))
    power = sum(np.abs(fft.rfft(column - column.mean(), size)) ** 2 for column in varying.T)
    covariance = fft.irfft(power, size)[: 2 * longest]
    peaks, _ = signal.find_peaks(covariance, prominence=LEAST_PROMINENCE * covariance[0])
    return int(peaks[0]) if len(peaks) and peaks[0] <= longest else None
