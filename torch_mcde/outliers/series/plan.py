"""What is settled before any pair is computed: the window, and each series' baseline."""

import math
from dataclasses import dataclass

import numpy as np

from torch_mcde.outliers.series.baseline import Baseline
from torch_mcde.outliers.series.grid import Track
from torch_mcde.outliers.series.window_length import SHORTEST, WINDOWS_PER_SERIES, choose_window, longest_window
from torch_mcde.outliers.series.windows import Slots, cut
from torch_mcde.tables.readings import Readings

# The windows of one length that a series stores. A fit's time grows with their square, so many series share a total.
MAX_STORED = 4000
MIN_STORED = 1000
STORED_BY_ALL = 100_000

_TRAINING_WINDOWS = 16_000  # of all series together


def tracks_of(readings: Readings) -> dict[str, Track]:
    """Return each series by its name."""
    everything = Track(readings.values, readings.times.seconds, readings.times.offsets)
    return {name: everything.take(places) for name, places in zip(readings.names, readings.places, strict=True)}


@dataclass(frozen=True)
class Plan:
    """The readings to fit.

    Attributes:
        readings: All of them.
        window: In readings.
        tracks: The series that are long enough for a model of their own, by name.
        baselines: Theirs.
    """

    readings: Readings
    window: int
    tracks: dict[str, Track]
    baselines: dict[str, Baseline]

    @staticmethod
    def of(readings: Readings, window: int | None) -> "Plan":
        """Choose the window, unless it is given, and refuse readings that are too few for it."""
        tracks = tracks_of(readings)
        longest = {name: longest_window(track) for name, track in tracks.items()}
        _check_length(window, max(longest.values()), len(tracks))
        window = window or choose_window([track for name, track in tracks.items() if longest[name] >= SHORTEST])
        tracks = {name: track for name, track in tracks.items() if longest[name] >= window}
        has_dates = readings.times.kind != "number"
        baselines = {name: Baseline.fit(track, window, has_dates=has_dates) for name, track in tracks.items()}
        return Plan(readings, window, tracks, baselines)

    @property
    def most_stored(self) -> int:
        """How many windows of one length each series may store."""
        return min(max(STORED_BY_ALL // len(self.tracks), MIN_STORED), MAX_STORED)

    def training_windows(self) -> np.ndarray:
        """Return a sample of the `(N, window * C)` long windows, for an autoencoder to train on."""
        windows = []
        for name, track in self.tracks.items():
            slots = Slots(self.baselines[name].deviations(track), self.window)
            starts = slots.stored_starts(math.ceil(_TRAINING_WINDOWS / len(self.tracks)))
            windows.append(cut(slots.filled, starts, self.window))
        return np.concatenate(windows)


def _check_length(window: int | None, longest: int, series_count: int) -> None:
    if longest >= (window or SHORTEST):
        return
    which = "The series has" if series_count == 1 else f"Each of the {series_count:,} series has"
    if window is None or longest < SHORTEST:
        needed = WINDOWS_PER_SERIES * SHORTEST
        raise ValueError(f"{which} readings at fewer than {needed} different times, which are too few to compare.")
    raise ValueError(
        f"{which} too few readings for a window of {window:,}, which needs {WINDOWS_PER_SERIES * window:,} at "
        f"different times. The longest window that fits is {longest:,}."
    )
