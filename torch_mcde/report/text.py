"""The summary of a run, for the terminal."""

import shlex
from collections.abc import Sequence

import numpy as np

from torch_mcde.report.findings import Summary, TopRow
from torch_mcde.report.timeline import Timeline

_NOTE_WIDTH = 500
_NAME_WIDTH = 100
_REVISION_LENGTH = 7  # as git shortens one
_SUMMARY_EVENTS = 3

ALARM_RATE_OF_A_SERIES = (
    "The alarm rate is a share of the readings, in the long run. Neighbours are flagged together, so false alarms come "
    "in runs, and one event may use up the whole share."
)


def describe(summary: Summary, top_rows: Sequence[TopRow] = ()) -> str:
    """Put the figures of a run into a few lines. With a backbone, the files or texts of the top rows are named."""
    lines = [
        *_input(summary),
        *_fit(summary),
        *_alarms(summary),
        *_highest(summary, top_rows),
        *_outcomes(summary),
        *_quality(summary),
    ]
    if summary.pixel_auroc is not None:
        lines.append(f"Pixel AUROC {summary.pixel_auroc:.4f}.")
    return "\n".join(lines)


def describe_events(timeline: Timeline, reasons: dict[int, str]) -> str:
    """Count the events, and give the highest a line each, with the reason of its peak."""
    if not timeline.events:
        return "There are no events."
    lines = [f"Events: {len(timeline.events):,}. The highest:"]
    for event in timeline.events[:_SUMMARY_EVENTS]:
        series = timeline.series[event.series]
        where = "" if series.name is None else f"{series.name}, "
        when = show_span(series.times[event.start], series.times[event.end], timeline.time_zone)
        reason = reasons[int(series.places[event.peak])]
        lines.append("  " + one_line(f"{where}{when}, score {event.score:.3g}. {reason}", _NOTE_WIDTH))
    return "\n".join([*lines, ALARM_RATE_OF_A_SERIES])


def show_span(start: np.generic, end: np.generic, time_zone: str | None = None) -> str:
    """Write one time or two, with no more digits than they need."""
    texts = dict.fromkeys(_show_time(time) for time in (start, end))
    return " to ".join(texts) + ("" if time_zone is None else f" {time_zone}")


def _show_time(time: np.generic) -> str:
    if not isinstance(time, np.datetime64):
        return f"{time:.12g}"
    text = np.datetime_as_string(time, unit="us").replace("T", " ")
    return text.rstrip("0").removesuffix(".").removesuffix(":00")


def advise_time(column: str) -> str:
    """Point to the flag for a column that looks like a clock."""
    name = one_line(column, _NAME_WIDTH)
    return f"{name} looks like a clock. If the rows are readings over time, add --time {shlex.quote(name)}."


def one_line(text: str, width: int) -> str:
    """Return a user's text as at most `width` printable characters, which no terminal takes for a command."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    if len(printable) <= width:
        return printable
    return printable[: width - 1] + "…"


def _input(summary: Summary) -> list[str]:
    size = " x ".join(str(side) for side in summary.row_shape)
    notes = [f"  {one_line(note, _NOTE_WIDTH)}" for note in summary.notes]
    if summary.kind == "images":
        return [f"Scored {summary.rows:,} images.", *notes]
    return [f"Scored {summary.rows:,} rows of size {size}.", *notes]


def _fit(summary: Summary) -> list[str]:
    lines = [f"Fitted on {summary.fitted_rows:,} {summary.unit} ({_model(summary)})."]
    if summary.kind == "images":
        lines.append(f"The chain runs on {summary.stored_points:,} of their patches.")
    if summary.window is not None:
        lines.append(f"The chain runs on {summary.stored_points:,} windows of {summary.window:,} readings.")
    cap = summary.max_points
    if cap is not None and summary.fitted_rows > cap:
        lines.append(f"The density stores at most {cap:,} of them, a sample; --max-points lifts this cap.")
    return lines


def _model(summary: Summary) -> str:
    if summary.backbone is None:
        return f"encoder: {summary.encoder}"
    parts = [f"backbone: {one_line(summary.backbone['name'], _NOTE_WIDTH)}"]
    if summary.backbone["revision"] is not None:
        parts.append(f"revision {one_line(summary.backbone['revision'][:_REVISION_LENGTH], _REVISION_LENGTH)}")
    if summary.resolution is not None:
        parts.append(f"resolution {summary.resolution}")
    return ", ".join(parts)


def _alarms(summary: Summary) -> list[str]:
    rate = f"{100 * summary.alarm_rate:g}%"
    if summary.threshold is None:
        alarms = (
            f"Nothing is flagged: {summary.calibration_rows:,} {summary.unit} are too few to set a threshold for an "
            f"alarm rate of {rate}. Go by the scores, or raise --alarm-rate."
        )
    else:
        share = summary.flagged / summary.rows
        alarms = (
            f"Flagged {summary.flagged:,} ({share:.1%}), with scores above {summary.threshold:.4g} (alarm rate {rate})."
        )
    return [alarms]


def _highest(summary: Summary, top_rows: Sequence[TopRow]) -> list[str]:
    highest = ", ".join(str(row) for row in summary.highest_rows)
    lines = [f"Highest scores: rows {highest}."]
    if summary.backbone is not None:
        named = [row for row in top_rows[: len(summary.highest_rows)] if row.ids]
        lines += [f"  {row.row}: {one_line(next(iter(row.ids.values())), _NAME_WIDTH)}" for row in named]
    return lines


def _outcomes(summary: Summary) -> list[str]:
    if summary.labelled_anomalies is None or summary.anomalies_caught is None or summary.false_alarms is None:
        return []
    caught = _count_of(summary.anomalies_caught, summary.labelled_anomalies, "labelled anomalies")
    false_alarms = _count_of(summary.false_alarms, summary.rows - summary.labelled_anomalies, f"normal {summary.unit}")
    return [f"Caught {caught}, with false alarms on {false_alarms}."]


def _count_of(count: int, total: int, things: str) -> str:
    share = f" ({count / total:.1%})" if total > 0 else ""
    return f"{count:,} of {total:,} {things}{share}"


def _quality(summary: Summary) -> list[str]:
    if summary.labelled_anomalies is None:
        return []
    if summary.auroc is None:
        return ["There is no AUROC, because all labels are the same."]
    return [
        f"AUROC {summary.auroc:.4f}, average precision {summary.average_precision:.4f} "
        f"({summary.labelled_anomalies:,} labelled anomalies).",
        f"To catch 95% of them, {summary.fpr95:.1%} of the normal {summary.unit} must be flagged (FPR95).",
    ]
