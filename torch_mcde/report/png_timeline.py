"""The top of report.png for readings over time: the series with the highest events, and their flags."""

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from torch_mcde.report.findings import Findings, TopRow
from torch_mcde.report.text import one_line
from torch_mcde.report.timeline import Series, Timeline

_MOST_PANELS = 4
_BUCKETS = 1500  # about the picture's width in pixels
_NAME_WIDTH = 24
_EXPECTED_COLOR = "#f2b134"
_FEW_READINGS = 100  # each of so few gets a dot


def timeline_height(timeline: Timeline) -> float:
    """Return the inches that the panels need."""
    return 2.0 + 1.2 * len(_panels(timeline))


def draw_timeline(figure: SubFigure, findings: Findings, *, line_color: str, flagged_color: str) -> None:
    """Draw a panel for each of a few columns of a few series, and name the peaks of the highest events."""
    timeline = findings.timeline
    assert timeline is not None
    panels = _panels(timeline)
    grid = figure.subplots(len(panels), squeeze=False, sharex=True)[:, 0]
    for axes, (number, column) in zip(grid, panels, strict=True):
        series = timeline.series[number]
        values = series.values[:, column]
        flagged = findings.flagged[series.places]
        marker = "." if len(values) <= _FEW_READINGS else ""
        axes.plot(*_line(series, values), color=line_color, linewidth=0.8, marker=marker, label="reading")
        expected = np.where(flagged, series.expected[:, column], np.nan)
        axes.plot(series.times[flagged], expected[flagged], ".", color=_EXPECTED_COLOR, markersize=4, label="expected")
        axes.plot(series.times[flagged], values[flagged], ".", color=flagged_color, markersize=5, label="flagged")
        _mark_peaks(axes, timeline, findings.top_rows, number, column)
        _label_axes(axes, series, timeline.columns[column])

    grid[0].set_title(_title(findings, timeline, panels), loc="left")
    grid[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, borderpad=0)


def _panels(timeline: Timeline) -> list[tuple[int, int]]:
    """Return the series and the column of each panel: those behind the highest events, and then the first ones."""
    behind_events = [(event.series, timeline.columns.index(event.columns[0][0])) for event in timeline.events]
    numbers = range(min(len(timeline.series), _MOST_PANELS))
    others = [(number, column) for column in range(len(timeline.columns)) for number in numbers]
    with_values = [(number, column) for number, column in others if _has_values(timeline.series[number], column)]
    return sorted(list(dict.fromkeys(behind_events + with_values))[:_MOST_PANELS]) or [(0, 0)]


def _has_values(series: Series, column: int) -> bool:
    return not np.isnan(series.values[:, column]).all()


def _line(series: Series, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest and the highest reading of each pixel's width, with a break at each gap."""
    known = np.flatnonzero(~np.isnan(values))
    if len(known) > 2 * _BUCKETS:
        buckets = np.array_split(known, _BUCKETS)
        known = np.unique([bucket[pick(values[bucket])] for bucket in buckets for pick in (np.argmin, np.argmax)])
    breaks = np.flatnonzero(np.diff(np.searchsorted(series.gaps, known, side="right"))) + 1
    times = series.times[known]
    return np.insert(times, breaks, times[breaks]), np.insert(values[known], breaks, np.nan)


def _mark_peaks(axes: Axes, timeline: Timeline, peaks: list[TopRow], number: int, column: int) -> None:
    series = timeline.series[number]
    for event, top_row in zip(timeline.events, peaks, strict=False):
        value = timeline.series[event.series].values[event.peak, column]
        if event.series == number and event.columns[0][0] == timeline.columns[column] and not np.isnan(value):
            peak = (series.times[event.peak], value)
            axes.annotate(f"row {top_row.row}", peak, xytext=(4, 2), textcoords="offset points", size=8)


def _label_axes(axes: Axes, series: Series, column: str) -> None:
    names = [column] if series.name is None else [series.name, column]
    axes.set_ylabel("\n".join(one_line(name, _NAME_WIDTH) for name in names))
    axes.margins(x=0.01, y=0.1)
    if series.times.dtype.kind == "M":
        locator = dates.AutoDateLocator()
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _title(findings: Findings, timeline: Timeline, panels: list[tuple[int, int]]) -> str:
    title = "Readings" if timeline.time_zone is None else f"Readings, in {timeline.time_zone}"
    numbers = {number for number, _ in panels}
    columns = {column for _, column in panels}
    if len(columns) < len(timeline.columns):
        title += f"; {len(columns)} of {len(timeline.columns):,} columns"
    if len(numbers) < len(timeline.series):
        shown = sum(int(findings.flagged[timeline.series[number].places].sum()) for number in numbers)
        title += f"; {len(numbers)} of {len(timeline.series):,} series, with {shown:,} of the flagged rows"
    return title
