"""What is usual for each hour and weekday.

The usual value is a median over other days: all of them, those of the same kind (working days or the weekend), or
those of the same weekday. The days are dealt into folds, and no day's fold counts for it. So a fitted reading is as new
to the calendar as a later one, and the choice among the calendars is by their error on unseen days.
"""

from dataclasses import dataclass, replace

import numpy as np

from torch_mcde.outliers.series.grid import Track
from torch_mcde.outliers.series.statistics import group_means, median, spread
from torch_mcde.tables.times import DAY, HOUR, MINUTE

FOLDS = 5  # it shares no factor with 7, so a weekday's successive weeks fall into different folds
FEWEST_DAYS = 2  # for a median
LEAST_GAIN = 0.03  # the share of the error that a finer calendar must save
LEAST_DRIFT = 0.25  # of a column's spread, for its weeks' levels to be taken off first

_WEEK = 7
_THURSDAY = 3  # 1 January 1970, counted from Monday
_MOST_CELLS_PER_READING = 8  # finer bins would be nearly empty

# The weekdays that share their usual values, from the plainest calendar to the richest.
CYCLES = {
    "hour of the day": [[0, 1, 2, 3, 4, 5, 6]],
    "hour, on working days and at weekends": [[0, 1, 2, 3, 4], [5, 6]],
    "hour and weekday": [[day] for day in range(_WEEK)],
}


@dataclass(frozen=True, kw_only=True)
class Calendar:
    """The usual values of C columns.

    Attributes:
        cycle: A key of `CYCLES`, or empty if each column has one usual value.
        table: `(FOLDS, 7, bins, C)`, by a day's fold, its weekday and the time of day.
        origin: The seconds by which the clock is ahead of a track's, less those of the first bin after midnight.
        follows_offsets: The clock is the one that was written, with its changes for summer time.
    """

    cycle: str
    table: np.ndarray
    origin: float = 0.0
    follows_offsets: bool = False

    def usual(self, track: Track) -> np.ndarray:
        """Return the `(T, C)` usual values, linear between the bins."""
        if not self.cycle:
            return np.broadcast_to(self.table[0, 0, 0], track.values.shape)
        bins = self.table.shape[2]
        position = self.position(track, bins)
        folds = (position.round() // bins % FOLDS).astype(np.int64)
        before = np.floor(position).astype(np.int64)
        share = (position - before)[:, None]

        weeks = self.table.reshape(FOLDS, _WEEK * bins, -1)
        in_week = before + _THURSDAY * bins
        earlier = weeks[folds, in_week % (_WEEK * bins)]
        later = weeks[folds, (in_week + 1) % (_WEEK * bins)]
        return earlier + share * (later - earlier)

    def position(self, track: Track, bins: int) -> np.ndarray:
        """Return the `(T,)` times in bins since 1970, for a day of so many bins."""
        clock = track.seconds + self.origin + self.follows_offsets * track.offsets
        return clock * bins / DAY


def flat_calendar(track: Track) -> Calendar:
    """Return the calendar in which each column's usual value is its median."""
    return Calendar(cycle="", table=median(track.values)[None, None, None])


def fit_calendar(track: Track, interval: float) -> Calendar:
    """Return the plainest calendar that no other clearly beats. It is flat for each column that it does not help."""
    flat = flat_calendar(track)
    finest = round(DAY / max(interval, MINUTE))
    if finest == 0:
        return flat

    track = _without_drift(track, flat)
    errors = _Errors(track, flat)
    best = flat
    for bins in sorted({min(finest, DAY // HOUR), finest}):
        for clock in _clocks(track, flat, bins):
            for candidate in _candidates(track, clock, bins):
                if errors.clearly_lower(candidate, best):
                    best = candidate
    is_helped = errors.relative(best) < 1 - LEAST_GAIN
    return replace(best, table=np.where(is_helped, best.table, flat.table))


def _without_drift(track: Track, flat: Calendar) -> Track:
    """Bring all weeks to one level in the columns that drift, since that would hide their cycles."""
    weeks = (track.seconds - track.seconds[0]) // (_WEEK * DAY)
    numbers, firsts = np.unique(weeks, return_index=True)
    if len(numbers) <= FEWEST_DAYS:
        return track
    deviations = track.values - flat.usual(track)
    levels = np.stack([median(week) for week in np.split(deviations, firsts[1:])[:-1]])  # the last is not whole
    middles = track.seconds[0] + (numbers[:-1] + 0.5) * _WEEK * DAY

    values = track.values.copy()
    for column in np.flatnonzero(spread(levels) > LEAST_DRIFT * spread(deviations)):
        is_known = ~np.isnan(levels[:, column])
        values[:, column] -= np.interp(track.seconds, middles[is_known], levels[is_known, column])
    return track._replace(values=values)


class _Errors:
    """Compares calendars by their mean absolute errors, which are capped so that anomalies do not decide."""

    def __init__(self, track: Track, flat: Calendar) -> None:
        self._track = track
        self._cap = spread(track.values - flat.usual(track))
        self._known: dict[int, tuple[Calendar, np.ndarray]] = {}
        self._flat = self._of(flat)

    def relative(self, calendar: Calendar) -> np.ndarray:
        """Return each column's error as a share of the flat calendar's, and at most 1."""
        shares = np.divide(self._of(calendar), self._flat, out=np.ones_like(self._flat), where=self._flat > 0)
        return np.minimum(shares, 1)

    def clearly_lower(self, candidate: Calendar, best: Calendar) -> bool:
        """Say whether the candidate saves enough: the shares that it saves in all columns add up."""
        old = self.relative(best)
        saved = (old - self.relative(candidate)) / np.maximum(old, LEAST_GAIN)
        return bool(saved.sum() > LEAST_GAIN)

    def _of(self, calendar: Calendar) -> np.ndarray:
        if id(calendar) not in self._known:
            errors = np.abs(self._track.values - calendar.usual(self._track))
            self._known[id(calendar)] = (calendar, np.nansum(np.minimum(errors, self._cap), axis=0))
        return self._known[id(calendar)][1]


def _clocks(track: Track, flat: Calendar, bins: int) -> list[Calendar]:
    """Return the flat calendar with each clock to try: a steady one and, if the offsets change, the written one."""
    is_one_place = np.ptp(track.offsets) <= HOUR
    steady_offset = float(track.offsets.min()) if is_one_place else 0.0
    first_bin = (track.seconds[0] + steady_offset) % (DAY / bins)
    clocks = [replace(flat, origin=steady_offset - first_bin)]
    if np.ptp(track.offsets) > 0:
        first_bin = (track.seconds[0] + track.offsets[0]) % (DAY / bins)
        clocks.append(replace(flat, origin=-first_bin, follows_offsets=True))
    return clocks


def _candidates(track: Track, clock: Calendar, bins: int) -> list[Calendar]:
    """Return a calendar for each cycle. Where one has too few days, it takes the values of the one before."""
    cells = clock.position(track, bins).round().astype(np.int64)
    days, day_of_reading = np.unique(cells // bins, return_inverse=True)
    if len(days) <= FEWEST_DAYS or len(days) * bins > _MOST_CELLS_PER_READING * len(cells):
        return []
    by_day = group_means(track.values, day_of_reading * bins + cells % bins, len(days) * bins)
    by_day = by_day.reshape(len(days), bins, -1)

    weekdays = (days + _THURSDAY) % _WEEK
    table = np.broadcast_to(clock.table, (FOLDS, _WEEK, *by_day.shape[1:]))
    candidates = []
    for cycle, groups in CYCLES.items():
        table = table.copy()
        for group in groups:
            is_in_group = np.isin(weekdays, group)
            for fold in range(FOLDS):
                usual = median(by_day[is_in_group & (days % FOLDS != fold)], FEWEST_DAYS)
                table[fold, group] = np.where(np.isnan(usual), table[fold, group], usual)
        candidates.append(replace(clock, cycle=cycle, table=table))
    return candidates
