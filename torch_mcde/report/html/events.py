"""The events at each level of the alarm rate, joined as those of events.csv are."""

from typing import Any

import numpy as np

from torch_mcde.outliers.series.events import join_flags, main_columns, shares_of
from torch_mcde.report.details import AlarmLevels
from torch_mcde.report.html.packing import plotted_times
from torch_mcde.report.html.wording import clipped, score
from torch_mcde.report.text import show_span
from torch_mcde.report.timeline import Series, Timeline

LISTED_EVENTS = 50  # the highest of each level
_NAME_LENGTH = 60


def events_data(timeline: Timeline, scores: np.ndarray, levels: AlarmLevels) -> list[dict[str, Any]]:
    """Return for each level how many events it has, and the highest of them."""
    # All series are joined at once: end to end, with a gap before each.
    places = np.concatenate([series.places for series in timeline.series])
    starts = np.cumsum([0, *(len(series.places) for series in timeline.series[:-1])])
    gaps = np.concatenate(
        [start + np.append(0, series.gaps) for start, series in zip(starts, timeline.series, strict=True)]
    )
    scores = scores[places]
    first_levels = levels.first[places]

    data = []
    for level in range(len(levels.rates)):
        flags = first_levels <= level
        joined = join_flags(flags, scores, gaps, timeline.join_within)
        highest = []
        for event in np.argsort(-scores[joined.peak], kind="stable")[:LISTED_EVENTS]:
            members = joined.start[event] + np.flatnonzero(flags[joined.start[event] : joined.end[event] + 1])
            number = int(np.searchsorted(starts, members[0], side="right")) - 1
            highest.append(_event(timeline, number, members - starts[number], scores[joined.peak[event]]))
        data.append({"count": len(joined.peak), "highest": highest})
    return data


def context_of(series: Series, start: int, end: int, window: int) -> slice:
    """Return the readings that are shown with an event."""
    margin = max(window, (end - start) // 2)
    return slice(max(start - margin, 0), min(end + margin + 1, len(series.times)))


def _event(timeline: Timeline, number: int, members: np.ndarray, peak_score: float) -> dict[str, Any]:
    """Describe an event by the indices of its flagged readings in a series."""
    series = timeline.series[number]
    start, end = members[0], members[-1]
    context = context_of(series, start, end, timeline.window)
    columns = main_columns(shares_of(series.contributions[members].sum(0), timeline.columns))
    return {
        "series": number,
        "seriesName": None if series.name is None else clipped(series.name, _NAME_LENGTH),
        "when": show_span(series.times[start], series.times[end], timeline.time_zone),
        "span": plotted_times(series.times[[start, end]]).tolist(),
        "view": plotted_times(series.times[[context.start, context.stop - 1]]).tolist(),
        "flagged": len(members),
        "score": score(peak_score),
        "columns": [[clipped(name, _NAME_LENGTH), f"{share:.0%}"] for name, share in columns],
    }
