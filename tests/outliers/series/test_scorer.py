"""`SeriesScorer` on made-up readings whose anomalies are known."""

import io
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.testing import assert_close

from tests.readings import DAYTIME_LEVEL, NIGHT, daily_cycle, heat_at, warm_night
from torch_mcde import NotFittedError, SeriesScorer

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng


def top_event(frame, **columns):
    return SeriesScorer().fit(frame, time="time", **columns).events(frame).iloc[0]


def scores_of(frame, **columns):
    return SeriesScorer().fit(frame, time="time", **columns).fitted_scores()


@pytest.fixture(scope="module")
def fitted():
    return SeriesScorer(novelty=True).fit(daily_cycle(28), time="time")


# What is found


@pytest.mark.parametrize("seed", range(3))
def test_a_night_reading_at_the_daytime_level_is_the_top_event(seed):
    frame = warm_night(seed=seed)
    scorer = SeriesScorer().fit(frame, time="time")
    event = scorer.events(frame).iloc[0]
    assert scorer.predict()[NIGHT]
    assert (event["peak"], event["peak_row"], event["columns"]) == (frame["time"][NIGHT], NIGHT, "heat (100%)")


def test_a_sunday_that_looks_like_a_working_day_is_the_top_event():
    frame = daily_cycle(35)
    is_quiet = (frame["time"].dt.day_of_week >= 5) & (frame["time"].dt.date.astype(str) != "2024-03-24")
    frame.loc[is_quiet, "heat"] = RNG(1).normal(14, 0.5, is_quiet.sum())
    assert str(top_event(frame)["peak"].date()) == "2024-03-24"


def test_a_sensor_that_sticks_amid_plain_noise_is_the_top_event():
    rng = RNG(0)
    frame = pd.DataFrame({"heat": rng.normal(size=3000).round(1), "flow": rng.normal(size=3000).round(1)})
    frame["valve"] = np.repeat(np.arange(100) % 2, rng.geometric(1 / 60, 100))[:3000]  # long runs are its way
    frame.loc[1000:1099, "flow"] = 0.1
    event = SeriesScorer(alarm_rate=0.04).fit(frame).events(frame).iloc[0]
    assert 990 <= event["start_row"] <= 1000
    assert 1099 <= event["end_row"] <= 1110
    assert event["columns"].startswith("flow")


@pytest.mark.parametrize(("weeks", "rests_at_zero"), [(8, True), (2, True), (4, False)])
def test_weekends_at_rest_are_not_stuck_and_hide_no_spike(weeks, rests_at_zero):
    times = pd.date_range("2024-03-04", periods=weeks * 168, freq="h")
    load = pd.Series(10 + RNG(0).normal(size=len(times))).where(times.day_of_week < 5)
    frame = pd.DataFrame({"time": times, "load": load.fillna(0) if rests_at_zero else load.ffill()})
    frame.loc[195, "load"] = 22
    scorer = SeriesScorer().fit(frame, time="time")
    assert scorer.fitted_scores().argmax() == 195
    assert scorer.fitted_scores()[times.day_of_week == 6].median() < 1.5


def test_a_stuck_run_does_not_set_its_own_limit():
    steps = np.repeat(RNG(0).normal(size=70), 10)
    frame = pd.DataFrame({"level": np.r_[steps[:400], np.full(200, 0.3), steps[400:]]})
    assert SeriesScorer().fit(frame).fitted_scores()[400:600].min() >= np.log(200 / 30)


def test_equal_readings_on_both_sides_of_a_shutdown_are_no_run():
    hours = np.r_[np.arange(500), 2000 + np.arange(500)]
    frame = pd.DataFrame({"hour": hours, "heat": RNG(0).normal(size=1000)})
    frame.loc[497:502, "heat"] = 0
    assert not SeriesScorer().fit(frame, time="hour").predict()[497:503].any()


@pytest.mark.parametrize("fault", ["stuck", "fast", "noisy"])
def test_an_odd_stretch_of_usual_values_is_found_without_a_clock(fault):
    wave = np.sin(np.arange(1500) / 6)
    wave[700:730] = {"stuck": wave[700], "fast": np.sin(np.arange(30) / 2), "noisy": RNG(1).uniform(-1, 1, 30)}[fault]
    scores = SeriesScorer().fit(wave + RNG(0).normal(0, 0.05, 1500)).fitted_scores()
    assert 695 <= scores.argmax() < 735


def test_a_spike_is_found_within_the_range_of_a_random_walk():
    walk = RNG(0).normal(size=1000).cumsum()
    walk[400] += 9
    assert walk.min() < walk[400] < walk.max()
    assert SeriesScorer().fit(walk).fitted_scores().argmax() == 400


def test_sensors_that_part_from_each_other_are_found():
    walk = RNG(0).normal(size=1500).cumsum()
    frame = pd.DataFrame({"time": range(1500), "a": walk, "b": walk + RNG(1).normal(0, 0.3, 1500)})
    frame.loc[700:719, "b"] += 4
    assert 700 <= top_event(frame)["peak"] < 720


def test_repeats_of_a_fault_do_not_vouch_for_each_other_nor_does_a_gross_one_hide_them():
    frame = daily_cycle(70)
    nights = [NIGHT, NIGHT + 24 * 20, NIGHT + 24 * 40]
    frame.loc[nights, "heat"] = DAYTIME_LEVEL
    frame.loc[1500, "heat"] = 1e30
    scores = scores_of(frame)
    assert set(scores.topk(4).indices.tolist()) == {*nights, 1500}
    assert scores.isfinite().all()


def test_the_column_behind_an_event_is_named_and_constant_ones_do_no_harm():
    frame = warm_night().assign(flow=RNG(1).normal(size=21 * 24), limit=3.0, unused=0.0, shift=["a", "b"] * 252)
    event = top_event(frame)
    assert event["peak_row"] == NIGHT
    assert event["columns"].startswith("heat (9")


# Untidy readings


def test_neither_the_order_of_the_rows_nor_the_unit_matters():
    frame = warm_night()
    shuffled = frame.sample(frac=1, random_state=0)
    assert_close(scores_of(shuffled), scores_of(frame)[shuffled.index.tolist()])
    assert_close(scores_of(frame.assign(heat=1e9 + 1.8 * frame["heat"])), scores_of(frame), rtol=0.01, atol=0.01)


def test_gaps_missing_values_and_repeated_times_are_no_anomalies():
    frame = warm_night(42)
    frame.loc[600:640, "heat"] = np.nan
    untidy = pd.concat([frame.drop([*range(300, 307), *range(400, 500)]), frame[700:730]])
    scores = scores_of(untidy)
    assert len(scores) == len(untidy)
    assert scores.argmax() == NIGHT
    assert scores[NIGHT + 50 :].max() < scores[NIGHT] / 5


def test_irregular_times():
    times = pd.Timestamp("2024-03-04") + pd.to_timedelta(np.sort(RNG(0).uniform(0, 600, 1200)), "h")
    frame = pd.DataFrame({"time": times, "heat": heat_at(times)})
    night = np.flatnonzero(times.hour == 3)[20]
    frame.loc[night, "heat"] = DAYTIME_LEVEL
    assert top_event(frame)["peak_row"] == night


@pytest.mark.parametrize("follows", ["Europe/Berlin", "UTC"])
def test_the_start_of_summer_time_is_no_anomaly(follows):
    frame = daily_cycle(35, zone=follows)
    frame["heat"] += 20 * (frame["time"].dt.hour == 8)
    frame["time"] = frame["time"].dt.tz_convert("Europe/Berlin")
    assert scores_of(frame).max() < 3


def test_equal_readings_flag_nothing():
    scorer = SeriesScorer().fit(np.full(300, 7.0))
    assert not scorer.predict().any()
    assert scorer.events(np.full(300, 7.0)).empty
    assert scorer.predict([7.0, 7.0, 7.5, 7.0, 7.0])[2]


# Several series


def test_series_are_kept_apart():
    small = warm_night().assign(machine="small")
    large = daily_cycle(seed=1).assign(machine="large", heat=lambda frame: 500 - 10 * frame["heat"])
    both = pd.concat([small, large]).sort_values("time", kind="stable")
    scores = scores_of(both, series="machine")
    assert_close(scores[::2], scores_of(small))
    assert_close(scores[1::2], scores_of(large))
    assert top_event(both, series="machine")["series"] == "small"
    with pytest.warns(UserWarning, match="504 of the 1,008 rows repeat a time"):
        scores_of(both)


def test_a_new_series_is_compared_with_the_one_that_it_is_most_like():
    hot = daily_cycle().assign(machine="hot", heat=lambda frame: frame["heat"] + 100)
    scorer = SeriesScorer().fit(
        pd.concat([hot, daily_cycle(seed=1).assign(machine="mild")]), time="time", series="machine"
    )
    with pytest.warns(UserWarning, match="new with mild"):
        scores = scorer(warm_night(seed=2).assign(machine="new"))
    assert scores.argmax() == NIGHT
    assert scores.median() < 1.5


# Later readings


def test_the_alarm_rate_holds_in_the_long_run():
    shares = []
    for seed in range(5):
        frame = daily_cycle(130, seed=seed)
        scorer = SeriesScorer(novelty=True, alarm_rate=0.05).fit(frame[:720], time="time")
        shares.append(scorer.predict(frame[720:]).float().mean())
    assert 0.025 < np.mean(shares) < 0.09


@pytest.mark.parametrize("start", ["2024-04-01", "2024-09-02"], ids=["at once", "months later"])
def test_a_few_later_readings_are_enough(fitted, start):
    later = daily_cycle(1, start=start, seed=1)[:4]
    assert not fitted.predict(later).any()
    later.loc[3, "heat"] = DAYTIME_LEVEL
    assert fitted(later).argmax() == 3
    assert fitted.predict(later[3:]).item()


def test_the_last_fitted_readings_are_the_context_of_the_next():
    wave = pd.DataFrame({"time": range(1001), "level": np.sin(np.arange(1001) / 30) + RNG(0).normal(0, 0.01, 1001)})
    scorer = SeriesScorer(novelty=True).fit(wave[:1000], time="time")
    assert scorer(wave[1000:].assign(level=0.0)) > 5 * scorer(wave[1000:])


def test_fitted_readings_that_come_again_do_not_vouch_for_themselves():
    grown = warm_night(28)
    scorer = SeriesScorer(novelty=True).fit(grown[:500], time="time")
    assert_close(scorer(grown)[:400], scorer.fitted_scores()[:400])
    assert torch.equal(scorer.p_value(grown[:500]), scorer.p_value())


def test_another_spacing_is_warned_of(fitted):
    with pytest.warns(UserWarning, match="10 min apart, but the fitted ones were 1 h"):
        fitted(daily_cycle(1, start="2024-05-01", freq="10min"))


# As a module


def test_frames_of_any_kind_give_the_same_scores(fitted):
    frame = daily_cycle(28)
    for same in (frame.set_index("time"), frame.set_index("time")["heat"]):
        assert_close(SeriesScorer(novelty=True).fit(same).fitted_scores(), fitted.fitted_scores())
    assert_close(fitted(pl.from_pandas(frame)), fitted.fitted_scores())
    in_two = frame.assign(day=frame["time"].dt.strftime("%d.%m.%Y"), time=frame["time"].dt.strftime("%H:%M"))
    assert_close(SeriesScorer(novelty=True).fit(in_two, time=["day", "time"]).fitted_scores(), fitted.fitted_scores())


def test_a_state_and_a_pickle_score_alike(fitted, device):
    later = warm_night(start="2024-04-01")
    file = io.BytesIO()
    torch.save(fitted.state_dict(), file)
    loaded = SeriesScorer().to(device)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert_close(loaded(later).cpu(), fitted(later))
    assert_close(pickle.loads(pickle.dumps(fitted)).half().p_value(later), fitted.p_value(later))
    assert loaded.fitted_window == fitted.fitted_window


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda _: SeriesScorer(window=1), "window"),
        (lambda _: SeriesScorer().fit(np.arange(7.0)), "fewer than 8 different times"),
        (lambda _: SeriesScorer(window=30).fit(RNG(0).normal(size=100)), "longest window that fits is 25"),
        (lambda _: SeriesScorer().fit([1.0, np.inf] * 20), "infinite"),
        (lambda _: SeriesScorer().fit(np.zeros((30, 2, 2))), r"\(N,\) or \(N, C\)"),
        (lambda _: SeriesScorer().fit(np.zeros(30), time="t"), "data frame"),
        (lambda _: SeriesScorer().fit(daily_cycle(), time="hour"), "no column 'hour'"),
        (lambda _: SeriesScorer().fit(daily_cycle(), time="time", series="time"), "different columns"),
        (lambda _: SeriesScorer().fit(daily_cycle(), time="time", date_order="dym"), "date_order"),
        (lambda _: SeriesScorer().fit(daily_cycle()[["time"]], time="time"), "no column of numbers"),
        (lambda _: SeriesScorer().fit(RNG(0).normal(size=(40, 2)))(np.zeros(5)), "2 columns, but these 1"),
        (lambda scorer: scorer(daily_cycle(1, zone="UTC")), "fitted on dates without a time zone"),
        (lambda scorer: scorer(daily_cycle(1).rename(columns={"heat": "flow"})), "lacks the fitted column heat"),
        (lambda scorer: scorer(daily_cycle(1)[:0]), "no rows"),
    ],
)
def test_bad_input_is_refused_by_its_cause(fitted, use, message):
    with pytest.raises(ValueError, match=message):
        use(fitted)


def test_it_must_be_fitted_first():
    with pytest.raises(NotFittedError):
        SeriesScorer()(np.zeros(9))


@pytest.mark.parametrize("follows_summer_time", [True, False])
def test_the_clock_may_first_change_after_the_fit(follows_summer_time):
    frame = daily_cycle(49, start="2024-02-26", zone="Europe/Berlin")
    if not follows_summer_time:
        frame["heat"] = heat_at(pd.DatetimeIndex(frame["time"]).tz_convert("UTC"))
    scorer = SeriesScorer(novelty=True).fit(frame[:800], time="time")
    assert scorer.predict(frame[800:]).float().mean() < 0.1


def test_another_zone_is_warned_of_where_the_cycle_follows_the_written_clock():
    frame = daily_cycle(28, start="2024-03-18", zone="Europe/Berlin")
    scorer = SeriesScorer().fit(frame, time="time")
    with pytest.warns(UserWarning, match="another time zone"):
        scorer(frame.assign(time=frame["time"].dt.tz_convert("UTC")))


def test_a_column_of_times_that_is_not_named_is_warned_of():
    with pytest.warns(UserWarning, match='time="time"'):
        SeriesScorer().fit(daily_cycle(7))


def test_periods_and_typed_dates_with_their_hours_are_times():
    frame = warm_night(14)
    expected = scores_of(frame)
    assert_close(SeriesScorer().fit(frame.set_index("time").to_period("h")).fitted_scores(), expected)
    for hours in (frame["time"].dt.time, frame["time"].dt.hour):
        split = frame.assign(time=frame["time"].dt.normalize(), hour=hours)
        assert_close(SeriesScorer().fit(split, time=["time", "hour"]).fitted_scores(), expected)
