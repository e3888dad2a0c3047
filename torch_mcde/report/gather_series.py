"""The `Findings` of readings over time: their reasons, their events and their timeline."""

from dataclasses import replace

import numpy as np

from torch_mcde.lightning.pipelines.series import SeriesOutcome
from torch_mcde.outliers import Scores
from torch_mcde.outliers.explanations import Explanation
from torch_mcde.outliers.series.events import join_within, shares_of
from torch_mcde.outliers.series.scored import ScoredReadings
from torch_mcde.report.findings import TOP_ROWS, Findings, TopRow
from torch_mcde.report.gather import explained_places, gather_findings, highest_places, top_row
from torch_mcde.report.gather_details import details_of, listed_places
from torch_mcde.report.reasons import phrases
from torch_mcde.report.timeline import Series, Timeline
from torch_mcde.tables.readings import Readings


def gather_series_findings(outcome: SeriesOutcome, *, kind: str, source: str) -> Findings:
    """Collect all that a report shows. The arguments are those of `gather_findings`."""
    scored, result = outcome.scored, outcome.result
    table = scored.readings.table
    listed = listed_places(table, result)
    details = details_of(outcome, table, listed, _explanations(scored, listed, with_neighbors=outcome.are_fitted_rows))
    findings = gather_findings(outcome, table, details, kind=kind, source=source)
    timeline = _timeline(scored, findings.flagged)
    summary = replace(
        findings.summary,
        notes=[*table.notes, *outcome.notes],
        time_column=timeline.time_column,
        series=len(timeline.series),
        window=timeline.window,
        events=len(timeline.events),
    )

    peaks = [int(timeline.series[event.series].places[event.peak]) for event in timeline.events[:TOP_ROWS]]
    explained = list(dict.fromkeys([*explained_places(result), *peaks]))
    reasons = _reasons(scored, explained)
    shown = peaks or highest_places(result, TOP_ROWS).tolist()  # the highest rows are often all of one event
    top_rows = [_top_reading(scored.readings, result, place, reasons[place]) for place in shown]
    return replace(findings, summary=summary, reasons=reasons, top_rows=top_rows, timeline=timeline)


def _reasons(scored: ScoredReadings, places: list[int]) -> dict[int, str]:
    """A stuck sensor's value is as a rule near the expected one, so its reason says what is odd about it."""
    table = scored.readings.table
    reasons = phrases(table, places, _explanations(scored, places, with_neighbors=False))
    for place in places:
        if stuck_for := scored.assessment.stuck_for[place]:
            name = table.names[scored.assessment.contributions[place].argmax()]
            reasons[place] = f"{name} is unchanged for {stuck_for:,} readings; {reasons[place]}"
    return reasons


def _top_reading(readings: Readings, result: Scores, place: int, reason: str) -> TopRow:
    if readings.schema["series"] is not None:
        reason = f"{readings.names[readings.series[place]]}, {reason}"
    return replace(top_row(readings.table, result, place), reason=reason)


def _timeline(scored: ScoredReadings, flags: np.ndarray) -> Timeline:
    readings = scored.readings
    times = readings.datetimes()
    values = _as_read(readings)
    series = [
        Series(
            name=None if readings.schema["series"] is None else name,
            times=times[places],
            places=places,
            values=values[places],
            expected=scored.assessment.expected[places],
            contributions=scored.assessment.contributions[places],
            gaps=scored.gaps(number),
        )
        for number, (name, places) in enumerate(zip(readings.names, readings.places, strict=True))
    ]
    return Timeline(
        time_column=" and ".join(readings.schema["time"]),
        series_column=readings.schema["series"],
        time_zone="UTC" if readings.times.kind == "zoned" else None,
        columns=readings.table.names,
        window=scored.window,
        join_within=join_within(scored.window),
        series=series,
        events=scored.events(flags),
    )


def _as_read(readings: Readings) -> np.ndarray:
    """Return `(N, C)`, the readings without the rounding of float32."""
    values = readings.values.copy()
    for name, numbers in readings.table.unrounded.items():
        column = values[:, readings.table.names.index(name)]
        np.copyto(column, numbers, where=~np.isnan(column))
    return values


def _explanations(scored: ScoredReadings, places: list[int], *, with_neighbors: bool) -> list[Explanation]:
    """A reading's neighbour is the one at its place in the most similar stretch. Only the fitted file has that."""
    names = scored.readings.table.names
    neighbors = _readings_alike(scored) if with_neighbors else np.full(len(scored.readings), -1)
    explanations = []
    for place in places:
        expected = dict(zip(names, scored.assessment.expected[place].tolist(), strict=True))
        shares = shares_of(scored.assessment.contributions[place], names)
        known = [(name, share) for name, share in shares if not np.isnan(expected[name])]
        alike = [int(neighbors[place])] if neighbors[place] >= 0 else []
        explanations.append(Explanation(known, [expected[name] for name, _ in known], alike))
    return explanations


def _readings_alike(scored: ScoredReadings) -> np.ndarray:
    """Return `(N,)`, the place of the reading nearest to each time that is alike, or -1."""
    readings = scored.readings
    alike = np.full(len(readings), -1)
    for name, places in zip(readings.names, readings.places, strict=True):
        if name not in scored.stand_ins:
            indices = np.interp(scored.assessment.alike[places], readings.times.seconds[places], np.arange(len(places)))
            alike[places] = places[indices.round().astype(np.int64)]
    return alike
