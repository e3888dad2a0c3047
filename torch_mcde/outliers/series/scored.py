"""Scored readings, and their events."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torch_mcde.outliers.series.events import Event, join_flags, join_within, main_columns, shares_of
from torch_mcde.outliers.series.grid import Track
from torch_mcde.outliers.series.model import Assessment, SeriesModel
from torch_mcde.outliers.series.plan import tracks_of
from torch_mcde.outliers.series.windows import Engine
from torch_mcde.progress import with_progress
from torch_mcde.tables.readings import Readings

_LIKENESS_SAMPLE = 200  # readings, by which a series is matched to a fitted one


@dataclass(frozen=True)
class ScoredReadings:
    """What a fitted scorer says of N readings, in the input's order.

    Attributes:
        readings: Those.
        assessment: Their scores, and what is behind them.
        window: The scorer's.
        stand_ins: For each series that has no model of its own, the name of the one whose model scored it.
    """

    readings: Readings
    assessment: Assessment
    window: int
    stand_ins: dict[str, str]

    def scores(self) -> Tensor:
        """Return the `(N,)` scores, on the CPU."""
        return torch.tensor(self.assessment.scores, dtype=torch.float32, device="cpu")

    def gaps(self, series: int) -> np.ndarray:
        """Return the indices of the readings that follow a gap, among those of a series in the order of time."""
        return np.flatnonzero(self.assessment.follows_gap[self.readings.places[series]][1:]) + 1

    def events(self, flags: np.ndarray) -> list[Event]:
        """Join the readings with these `(N,)` flags into events, the highest score first."""
        events = [event for series in range(len(self.readings.names)) for event in self._events_of(series, flags)]
        return sorted(events, key=lambda event: -event.score)

    def _events_of(self, series: int, flags: np.ndarray) -> list[Event]:
        places = self.readings.places[series]
        scores = self.assessment.scores[places]
        joined = join_flags(flags[places], scores, self.gaps(series), join_within(self.window))
        events = []
        for start, end, peak, flagged in np.stack(joined, axis=1).tolist():
            members = places[start : end + 1]
            contributions = self.assessment.contributions[members[flags[members]]].sum(0)
            columns = main_columns(shares_of(contributions, self.readings.table.names))
            score = float(scores[peak])
            events.append(
                Event(series=series, start=start, end=end, peak=peak, flagged=flagged, score=score, columns=columns)
            )
        return events


def judge(readings: Readings, models: dict[str, SeriesModel], engine: Engine, progress: bool) -> ScoredReadings:
    """Score each series with its own model or, if it has none, with that of the series that it is most like."""
    assessments = []
    stand_ins = {}
    for name, track in with_progress(
        tracks_of(readings).items(), "scoring", "series", shown=progress and len(models) > 1
    ):
        if name in models:
            assessments.append(models[name].assess(track, engine))
        else:
            stand_ins[name] = _most_alike(track, models)
            assessments.append(models[stand_ins[name]].for_another_series().assess(track, engine))

    input_order = np.argsort(np.concatenate(readings.places))
    joined = Assessment(*(np.concatenate(parts)[input_order] for parts in zip(*assessments, strict=True)))
    joined = joined._replace(scores=joined.scores.astype(np.float32))  # as they are ranked and written
    return ScoredReadings(readings, joined, next(iter(models.values())).baseline.window, stand_ins)


def _most_alike(track: Track, models: dict[str, SeriesModel]) -> str:
    sample = track.take(slice(None, None, max(1, len(track.seconds) // _LIKENESS_SAMPLE)))
    return min(models, key=lambda name: models[name].baseline.misfit(sample))


def events_frame(readings: Readings, events: list[Event], *, as_written: bool) -> pd.DataFrame:
    """Return a row for each event. Its times are datetimes or numbers, or else texts as the input has them."""
    places = {
        part: [int(readings.places[event.series][getattr(event, part)]) for event in events]
        for part in ("start", "end", "peak")
    }
    frame = pd.DataFrame({part: _times_at(readings, chosen, as_written) for part, chosen in places.items()})
    if readings.schema["series"] is not None:
        frame.insert(0, "series", [readings.names[event.series] for event in events])
    frame["flagged"] = np.array([event.flagged for event in events], np.int64)
    frame["score"] = np.array([event.score for event in events], np.float64)
    frame["columns"] = ["; ".join(f"{name} ({share:.0%})" for name, share in event.columns) for event in events]
    for part, chosen in places.items():
        frame[f"{part}_row"] = np.array([readings.table.rows[place] for place in chosen], np.int64)
    return frame


def _times_at(readings: Readings, places: list[int], as_written: bool) -> pd.Series:
    if as_written:
        return pd.Series([readings.written_time(place) for place in places], dtype=object)
    times = pd.Series(readings.datetimes()[places])
    return times.dt.tz_localize("UTC") if readings.times.kind == "zoned" else times
