"""The data of the timeline."""

from typing import Any

import numpy as np

from torch_mcde.report.details import Details
from torch_mcde.report.findings import Findings
from torch_mcde.report.html.events import LISTED_EVENTS, context_of, events_data
from torch_mcde.report.html.packing import packed, plotted_times
from torch_mcde.report.html.thinning import thinned
from torch_mcde.report.html.wording import clipped
from torch_mcde.report.timeline import Series, Timeline

# These bound the page's size.
_SERIES = 50  # those with the highest scores
_COLUMNS = 6  # those most behind the events
_BYTES = 1_600_000  # of all readings together
_NAME_LENGTH = 100
_GAPS = 100  # the longest of a series, at which its lines break
_LABELLED_SPANS = 10_000  # of all series together

_BYTES_OF_A_READING = 25  # its time, score, place, row and level
_BYTES_OF_A_CELL = 16  # its value and the expected one


def timeline_data(findings: Findings, details: Details) -> dict[str, Any] | None:
    """Return the series to draw, the highest score first, and the events of each level."""
    timeline = findings.timeline
    if timeline is None:
        return None
    columns = _drawn_columns(timeline)
    peaks = np.array([findings.scores[series.places].max() for series in timeline.series])
    numbers = np.argsort(-peaks, kind="stable")[:_SERIES].tolist()
    capacity = _BYTES // (_BYTES_OF_A_READING + _BYTES_OF_A_CELL * len(columns))
    total = sum(len(timeline.series[number].places) for number in numbers)

    drawn = []
    for number in numbers:
        series = timeline.series[number]
        share = len(series.places) / total
        scores = findings.scores[series.places]
        kept = thinned(series.values[:, columns], scores, _contexts(timeline, number), int(share * capacity))
        drawn.append(
            {
                "number": number,
                "name": None if series.name is None else clipped(series.name, _NAME_LENGTH),
                "length": len(series.places),
                "flagged": details.alarm_levels.counts(series.places).tolist(),
                "labelled": _labelled_spans(series, details.labels, _LABELLED_SPANS // len(numbers)),
                "readings": _readings(series, kept, columns, scores, details),
            }
        )
    return {
        "areDates": timeline.series[0].times.dtype.kind == "M",
        "columns": [timeline.columns[column] for column in columns],
        "series": drawn,
        "events": events_data(timeline, findings.scores, details.alarm_levels),
    }


def _drawn_columns(timeline: Timeline) -> list[int]:
    """Return the positions of the columns to draw, in the input's order."""
    behind_events = [name for event in timeline.events for name, _ in event.columns[:1]]
    wanted = list(dict.fromkeys([*behind_events, *timeline.columns]))[:_COLUMNS]
    return sorted(timeline.columns.index(name) for name in wanted)


def _contexts(timeline: Timeline, number: int) -> list[slice]:
    events = [event for event in timeline.events[:LISTED_EVENTS] if event.series == number]
    return [context_of(timeline.series[number], event.start, event.end, timeline.window) for event in events]


def _readings(
    series: Series, kept: np.ndarray, columns: list[int], scores: np.ndarray, details: Details
) -> dict[str, Any]:
    places = series.places[kept]
    return {
        "times": packed(plotted_times(series.times[kept]), np.float64),
        "scores": packed(scores[kept], np.float64),
        "places": packed(places, np.int32),
        "rows": packed(details.row_numbers[places], np.int32),
        "firstLevels": packed(details.alarm_levels.first[places], np.uint8),
        "values": [packed(series.values[kept, column], np.float64) for column in columns],
        "expected": [packed(series.expected[kept, column], np.float64) for column in columns],
        "breaks": np.searchsorted(kept, _longest_gaps(series)).tolist(),  # the kept readings that follow one
    }


def _longest_gaps(series: Series) -> np.ndarray:
    durations = series.times[series.gaps] - series.times[series.gaps - 1]
    return series.gaps[np.argsort(durations)[-_GAPS:]]


def _labelled_spans(series: Series, labels: np.ndarray | None, most: int) -> dict[str, Any] | None:
    """Return how many runs of labelled anomalies there are, and the first and the last time of the earliest."""
    if labels is None:
        return None
    steps = np.diff(labels[series.places].astype(np.int8), prepend=0, append=0)
    spans = np.column_stack([np.flatnonzero(steps == 1), np.flatnonzero(steps == -1) - 1])
    return {"count": len(spans), "spans": plotted_times(series.times[spans[:most]]).tolist()}
