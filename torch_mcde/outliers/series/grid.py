"""Readings in evenly spaced slots, so that a window covers the same time wherever readings are missing."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_mcde.outliers.series.statistics import group_means

MOST_EMPTY_SLOTS = 16  # more in a row are a gap, which no window crosses


class Track(NamedTuple):
    """The T readings of one series, in the order of time."""

    values: np.ndarray  # (T, C), with NaN for a missing cell
    seconds: np.ndarray  # (T,)
    offsets: np.ndarray  # (T,), by which the clock, as it was written, is ahead of those

    def take(self, index: np.ndarray | slice) -> "Track":
        return Track(*(part[index] for part in self))

    def followed_by(self, later: "Track") -> "Track":
        return Track(*(np.concatenate(parts) for parts in zip(self, later, strict=True)))


def usual_interval(seconds: np.ndarray) -> float:
    """Return the median time between readings, or infinity if all have the same time."""
    intervals = np.diff(seconds)
    intervals = intervals[intervals > 0]
    return float(np.quantile(intervals, 0.5, method="lower")) if len(intervals) else math.inf


@dataclass(frozen=True)
class Grid:
    """The slots of a track. Readings of one time share a slot, and gaps cut the slots into runs.

    Attributes:
        slots: `(T,)`, each reading's.
        gaps: The indices of the readings that follow a gap.
        bounds: The first slot of each run, and then the number of all slots.
    """

    slots: np.ndarray
    gaps: np.ndarray
    bounds: np.ndarray

    @staticmethod
    def of(seconds: np.ndarray, interval: float, window: int = 1) -> "Grid":
        """Lay out rising times. A run that is shorter than the window gets empty slots at its end.

        With an infinite interval, each new time takes the next slot.

        Examples:
            >>> Grid.of(np.array([0.0, 10, 10, 31, 900, 910]), interval=10, window=3).slots
            array([0, 1, 1, 3, 4, 5])
        """
        elapsed = np.diff(seconds)
        advances = np.where(elapsed > 0, np.maximum((elapsed / interval).round(), 1), 0)
        is_gap = advances > MOST_EMPTY_SLOTS + 1
        slots = np.concatenate([[0], np.where(is_gap, 1, advances).cumsum()]).astype(np.int64)
        gaps = np.flatnonzero(is_gap) + 1

        tight = np.concatenate([[0], slots[gaps], [slots[-1] + 1]])
        bounds = np.concatenate([[0], np.maximum(np.diff(tight), window).cumsum()])
        runs = np.concatenate([[0], is_gap.cumsum()])
        return Grid(slots + (bounds - tight)[runs], gaps, bounds)

    @property
    def size(self) -> int:
        return int(self.bounds[-1])

    def usual_run(self) -> float:
        """Return the length of the run that the median reading lies in."""
        runs = np.searchsorted(self.bounds, self.slots, side="right") - 1
        return float(np.median(np.diff(self.bounds)[runs]))

    def place(self, values: np.ndarray) -> np.ndarray:
        """Return the `(size, C)` mean of each slot's `(T, C)` values, with NaN where there are none."""
        return group_means(values, self.slots, self.size)

    def window_starts(self, window: int, stride: int) -> np.ndarray:
        """Return the first slots of windows that cover every run, and lie inside one."""
        lasts = self.bounds[1:] - window
        starts = [np.arange(first, last, stride) for first, last in zip(self.bounds, lasts, strict=False)]
        return np.sort(np.concatenate([*starts, lasts]))

    def readings_within(self, starts: np.ndarray, window: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of the first and of the last reading in each window. An empty one has that before it."""
        first = np.searchsorted(self.slots, starts)
        last = np.searchsorted(self.slots, starts + window) - 1
        return np.minimum(first, last), last
