"""What a report shows of readings over time, as plain data.

**From flags to events.** Take one series' readings in the order of `Series.times`, and the indices of the flagged
ones. Two successive flagged readings `i < j` belong to one event if `j - i <= Timeline.join_within`, and no gap lies
between them: there is no `g` in `Series.gaps` with `i < g <= j`. An event runs from its first flagged reading to its
last. Its peak is the first of its readings with the highest score. Events never join two series.
`outliers.series.events.join_flags` applies this rule.
"""

from dataclasses import dataclass

import numpy as np

from torch_mcde.outliers.series.events import Event


@dataclass(frozen=True, kw_only=True)
class Series:
    """The T readings of one machine or sensor, in the order of time. Times may repeat."""

    name: str | None  # its cell in the column of `--series`; None without one
    times: np.ndarray  # (T,), datetime64[us], or float64 where the times are plain numbers
    places: np.ndarray  # (T,), each reading's place in `Findings.scores`
    values: np.ndarray  # (T, C), in the user's units, for `Timeline.columns`; NaN for a missing cell
    expected: np.ndarray  # (T, C), what similar stretches of the series hold instead
    contributions: np.ndarray  # (T, C), each column's part in the deviation
    gaps: np.ndarray  # (G,), the rising indices of the readings that follow a gap in time


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """All series of a run. Each scored row is a reading of exactly one of them."""

    time_column: str
    series_column: str | None
    time_zone: str | None  # that of `Series.times`, such as "UTC"; None if the input names none
    columns: list[str]  # the C columns of numbers
    window: int  # in readings
    join_within: int  # in readings; see the rule above
    series: list[Series]
    events: list[Event]  # at the run's alarm rate, the highest score first
