"""What is usual in a series, and each reading's deviation from it. All views look at those deviations."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from torch_mcde.outliers.series.calendar import Calendar, fit_calendar, flat_calendar
from torch_mcde.outliers.series.grid import Grid, Track, usual_interval
from torch_mcde.outliers.series.statistics import median, spread
from torch_mcde.tables.times import HOUR

NEIGHBORS = 2  # on each side of a reading, for its local median
RESOLUTION = 1e-3  # of a column's range; a smaller deviation is taken for rounding
MAX_DEVIATION = 1e12  # in spreads; squares of it stay finite in float32


@dataclass(frozen=True)
class Deviations:
    """How a track's T readings differ from its baseline, in spreads. A missing cell is NaN.

    Attributes:
        seconds: `(T,)`, their times.
        grid: Their slots.
        values: `(T, C)`, from the calendar's usual values.
        local: `(T, C)`, the median of each of those and its neighbours. It follows a step or a slope, but no spike.
        jump_unit: `(C,)`, the spread of the differences between successive values in the fit.
    """

    seconds: np.ndarray
    grid: Grid
    values: np.ndarray
    local: np.ndarray
    jump_unit: np.ndarray

    @functools.cached_property
    def jumps(self) -> np.ndarray:
        """`(T, C)`, by how many of those units each value stands out from its neighbours."""
        return (self.values - self.local) / self.jump_unit


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """The usual values, sizes and spacing of one series.

    Attributes:
        window: In slots.
        interval: The usual time between two readings.
        is_regular: False if gaps are so many that most runs are shorter than a window. They are then ignored.
        offsets: The distinct ones of the fitted times from UTC.
        calendar: The usual values. They are NaN for a column that the series never has.
        spread: `(C,)`, of the deviations from those, in the user's units.
        jump_unit: See `Deviations`.
    """

    window: int
    interval: float
    is_regular: bool
    offsets: np.ndarray
    calendar: Calendar
    spread: np.ndarray
    jump_unit: np.ndarray

    @staticmethod
    def fit(track: Track, window: int, *, has_dates: bool) -> "Baseline":
        interval = usual_interval(track.seconds)
        calendar = fit_calendar(track, interval) if has_dates else flat_calendar(track)
        residuals = track.values - calendar.usual(track)
        spreads = np.maximum(spread(residuals), RESOLUTION * _range_of(track.values))
        return Baseline(
            window=window,
            interval=interval,
            is_regular=Grid.of(track.seconds, interval).usual_run() >= window,
            offsets=np.unique(track.offsets),
            calendar=calendar,
            spread=spreads,
            jump_unit=np.maximum(spread(np.diff(residuals / spreads, axis=0)), RESOLUTION),
        )

    def on_better_clock(self, track: Track) -> "Baseline":
        """Settle whether the cycle follows summer time, if the track has a change of the clock and the fit had none."""
        shifts = np.abs(track.offsets - self.offsets[0])
        if len(self.offsets) > 1 or not 0 < shifts.max() <= HOUR:
            return self
        written = replace(self.calendar, origin=self.calendar.origin - self.offsets[0], follows_offsets=True)
        return min(self, replace(self, calendar=written), key=lambda baseline: baseline.misfit(track))

    def misreads_clock(self, offsets: np.ndarray) -> bool:
        """Say whether the cycle follows the written clock, and these offsets are of another zone."""
        return self.calendar.follows_offsets and not np.isin(offsets, self.offsets).all()

    def deviations(self, track: Track) -> Deviations:
        values = ((track.values - self.calendar.usual(track)) / self.spread).clip(-MAX_DEVIATION, MAX_DEVIATION)
        grid = Grid.of(track.seconds, self.interval if self.is_regular else math.inf, self.window)
        return Deviations(track.seconds, grid, values, _local_medians(values), self.jump_unit)

    def lacks_columns(self) -> np.ndarray:
        """Return `(C,)`, True for the columns in which the series has no value at all."""
        return np.isnan(self.calendar.table[0, 0, 0])

    def misfit(self, track: Track) -> float:
        """Return minus the log likelihood of a track, were its deviations Cauchy's, but for a constant."""
        deviations = (track.values - self.calendar.usual(track)) / self.spread
        terms = np.log1p(np.square(deviations.clip(-MAX_DEVIATION, MAX_DEVIATION))) + np.log(self.spread)
        terms[np.isnan(terms)] = 2 * math.log(MAX_DEVIATION)  # as for a column that this series never has
        return float(terms[~np.isnan(track.values)].sum())

    def restore(self, track: Track, deviations: np.ndarray) -> np.ndarray:
        """Return `(T, C)` deviations at the times of a track as values in the user's units."""
        return self.calendar.usual(track) + self.spread * deviations


def _range_of(values: np.ndarray) -> np.ndarray:
    """Return each column's spread about its median. A constant column has its size instead, and zeros have 1."""
    level = median(values)
    size = np.abs(np.nan_to_num(level))
    spreads = spread(values - level)
    return np.where(spreads > 0, spreads, np.where(size > 0, size, 1))


def _local_medians(values: np.ndarray) -> np.ndarray:
    medians = []
    for column in values.T:
        padded = np.pad(column, NEIGHBORS, constant_values=np.nan)
        medians.append(median(np.lib.stride_tricks.sliding_window_view(padded, len(column))))
    return np.stack(medians, axis=1)
