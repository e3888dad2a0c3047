"""Flagged readings that lie together are one event."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_NAMED_COLUMNS = 3
_MIN_SHARE = 0.05  # for any column but the oddest to be named


@dataclass(frozen=True, kw_only=True)
class Event:
    """Flagged readings that lie together. `start`, `end` and `peak` index its series' readings in the order of time."""

    series: int  # its place among the series, which are sorted by name
    start: int
    end: int  # the last flagged reading, not the one after it
    peak: int
    flagged: int  # how many of its readings are
    score: float  # at the peak
    columns: list[tuple[str, float]]  # those behind it, each with its share of the deviation, the largest first


class Joined(NamedTuple):
    """The E events of one series, in the order of time. Each field is `(E,)`, and means what it does in `Event`."""

    start: np.ndarray
    end: np.ndarray
    peak: np.ndarray
    flagged: np.ndarray


def join_within(window: int) -> int:
    """Return by how many readings two flagged ones of an event may lie apart."""
    return max(window // 4, 2)


def join_flags(flags: np.ndarray, scores: np.ndarray, gaps: np.ndarray, within: int) -> Joined:
    """Join the flagged readings of one series, unless they are more than `within` apart or a gap lies between them.

    Args:
        flags: `(T,)`, in the order of time.
        scores: `(T,)`, likewise. An event's peak is the first of its flagged readings with the highest one.
        gaps: The rising indices of the readings that follow a gap.
        within: A number of readings.

    Examples:
        >>> scores = np.array([0, 5, 0, 7, 0, 0, 6])
        >>> join_flags(scores > 0, scores, gaps=np.array([], int), within=2).peak
        array([3, 6])
    """
    flagged = np.flatnonzero(flags)
    runs = np.searchsorted(gaps, flagged, side="right")
    begins = (np.diff(flagged, prepend=-within - 1) > within) | (np.diff(runs, prepend=0) > 0)
    firsts = np.flatnonzero(begins)
    counts = np.diff(firsts, append=len(flagged))

    events = begins.cumsum() - 1
    is_highest = scores[flagged] == np.maximum.reduceat(scores[flagged], firsts)[events]
    _, first_highest = np.unique(events[is_highest], return_index=True)
    return Joined(flagged[firsts], flagged[firsts + counts - 1], flagged[is_highest][first_highest], counts)


def shares_of(contributions: np.ndarray, names: list[str]) -> list[tuple[str, float]]:
    """Return every column with its share of `(C,)` contributions, the largest first."""
    shares = contributions / (contributions.sum() or 1)
    return [(names[column], float(shares[column])) for column in np.argsort(-shares, kind="stable")]


def main_columns(shares: list[tuple[str, float]]) -> list[tuple[str, float]]:
    """Return the few of those that are worth naming."""
    return shares[:1] + [(name, share) for name, share in shares[1:_NAMED_COLUMNS] if share >= _MIN_SHARE]
