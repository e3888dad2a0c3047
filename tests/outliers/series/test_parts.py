"""The parts of a series' model, each against pandas, NumPy or a plain loop."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.readings import daily_cycle
from torch_mcde.outliers.series.baseline import Baseline
from torch_mcde.outliers.series.calendar import FOLDS, fit_calendar
from torch_mcde.outliers.series.events import join_flags
from torch_mcde.outliers.series.grid import Grid, Track
from torch_mcde.outliers.series.relations import Relations
from torch_mcde.outliers.series.window_length import choose_window
from torch_mcde.outliers.series.windows import LONG, Engine, Slots, WindowView

RNG = np.random.default_rng


def track_of(values, seconds=None):
    seconds = np.arange(len(values), dtype=float) if seconds is None else seconds
    return Track(np.reshape(values, (len(values), -1)), seconds, np.zeros(len(values)))


def hourly_track(frame):
    return track_of(frame["heat"].to_numpy(), np.array([time.timestamp() for time in frame["time"]]))


def test_the_usual_value_is_the_median_of_that_hour_on_the_days_of_other_folds():
    frame = daily_cycle(14)
    track = hourly_track(frame)
    calendar = fit_calendar(track, interval=3600)
    folds = track.seconds // 86400 % FOLDS
    hours = frame["time"].dt.hour
    wanted = [
        frame["heat"][(hours == hour) & (folds != fold)].median() for hour, fold in zip(hours, folds, strict=True)
    ]
    assert calendar.cycle == "hour of the day"
    assert_allclose(calendar.usual(track)[:, 0], wanted)


@pytest.mark.parametrize(
    ("low_days", "cycle"),
    [([], "hour of the day"), ([5, 6], "hour, on working days and at weekends"), ([2], "hour and weekday")],
)
@pytest.mark.parametrize("drift", [0, 0.05])
def test_the_calendar_is_as_plain_as_the_readings_allow(low_days, cycle, drift):
    frame = daily_cycle(56)
    frame["heat"] += drift * frame.index - 8 * frame["time"].dt.day_of_week.isin(low_days)
    assert fit_calendar(hourly_track(frame), interval=3600).cycle == cycle


def test_noise_gets_no_calendar():
    frame = daily_cycle(28).assign(heat=RNG(0).normal(size=28 * 24))
    assert fit_calendar(hourly_track(frame), interval=3600).cycle == ""


def test_a_window_is_twice_the_root_of_the_length_or_a_longer_period():
    noise = RNG(0).normal(size=1600)
    assert choose_window([track_of(noise)]) == 80
    assert choose_window([track_of(noise + 9 * np.sin(np.arange(1600) * 2 * np.pi / 150))]) == pytest.approx(150, abs=2)
    assert choose_window([track_of(noise[:40])]) == 5


def test_no_window_crosses_a_gap_and_every_reading_is_in_one():
    seconds = np.concatenate([np.arange(10), [11, 12], [100, 101], np.arange(200, 207)]).astype(float)
    grid = Grid.of(seconds, interval=1, window=4)
    first, last = grid.readings_within(grid.window_starts(4, stride=3), 4)
    assert grid.gaps.tolist() == [12, 14]
    assert (seconds[last] - seconds[first] <= 3).all()
    assert {reading for a, b in zip(first, last, strict=True) for reading in range(a, b + 1)} == set(range(21))


def test_the_windows_scores_are_the_steps_onto_windows_that_do_not_overlap():
    window = 6
    track = track_of(RNG(0).normal(size=(80, 2)))
    deviations = Baseline.fit(track, window, has_dates=False).deviations(track)
    slots = Slots(deviations, window)
    engine = Engine(torch.device("cpu"))
    view = WindowView.fit(slots, LONG, engine, most=1000, novelty=True)

    windows = np.stack([deviations.values[start : start + window].ravel() for start in range(75)])
    lengths = []
    for start, x in enumerate(windows):
        others = windows[np.abs(np.arange(75) - start) >= window]
        squares = np.square(others - x).sum(1)
        step = np.average(others, axis=0, weights=np.exp((squares.min() - squares) / (2 * view.bandwidth**2))) - x
        lengths.append(np.sqrt(np.square(step).mean()))
    means = [np.mean(lengths[max(reading - window + 1, 0) : reading + 1]) for reading in range(80)]
    assert_allclose(view.assess(slots, engine).scores, means / np.quantile(lengths, 0.9), rtol=1e-4)


def test_the_local_median_is_that_of_pandas():
    values = RNG(0).normal(size=60)
    values[[0, 7, 8, 30]] = np.nan
    track = track_of(values)
    deviations = Baseline.fit(track, 4, has_dates=False).deviations(track)
    assert_allclose(deviations.local, pd.DataFrame(deviations.values).rolling(5, center=True, min_periods=1).median())


def test_a_mismatch_is_the_least_squares_residual():
    x = RNG(0).uniform(-1, 1, size=(300, 3))
    x[:, 1] = x[:, 0] + 0.1 * x[:, 1]
    relations = Relations.fit(x)
    others = np.column_stack([x[:, 1:], np.ones(300)])
    residuals = x[:, 0] - others @ np.linalg.lstsq(others, x[:, 0], rcond=None)[0]
    assert relations.columns.tolist() == [0, 1]
    assert np.corrcoef(relations.mismatches(x)[:, 0], residuals)[0, 1] > 0.9999
    assert np.isnan(relations.mismatches(np.array([[np.nan, 0, 0]]))).all()


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 3), st.booleans()), max_size=30), st.integers(1, 4))
def test_events_follow_their_rule(readings, within):
    flags, scores, follows_gap = np.array(readings, int).reshape(-1, 3).T
    events = []
    for index in np.flatnonzero(flags):
        if events and index - events[-1][-1] <= within and not follows_gap[events[-1][-1] + 1 : index + 1].any():
            events[-1].append(index)
        else:
            events.append([index])
    wanted = [[event[0], event[-1], max(event, key=lambda index: scores[index]), len(event)] for event in events]
    joined = join_flags(flags.astype(bool), scores, np.flatnonzero(follows_gap), within)
    assert np.stack(joined, axis=1).tolist() == wanted
