"""Columns of times, against what pandas and the standard library write."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from torch_mcde.tables.times import read_times

TIMES = pd.date_range("2023-12-28 00:00", periods=60, freq="431min")


def read(cells, name="time", **options):
    return read_times(name, pa.chunked_array([list(cells)]), np.arange(2, len(cells) + 2), **options)


def seconds(times):
    return [time.timestamp() for time in times]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M",
        "%Y/%m/%d %H:%M:%S.%f",
        "%Y%m%dT%H%M%S",
        "%Y%m%d%H%M%S",
        "%Y%m%d%H%M",
        "%Y%m%d %H%M",
        "%d/%m/%Y %H:%M",
        "%d.%m.%y %H:%M:%S,000",
        "%m/%d/%Y %I:%M %p",
        "%m/%d/%y, %I:%M:%S\u202f%p",
        "%d-%b-%Y %H:%M",
        "%d-%b-%y %H:%M",
        "%B %d, %Y at %I:%M%p",
        "%A, %d %B %Y %H:%M",
        "%a %b %d %H:%M:%S %Y",
        "%d/%b/%Y:%H:%M:%S",
        "%Y年%m月%d日 %H:%M",
        "%Y-%m-%d %H:%M NZDT",
    ],
)
def test_spellings_without_a_known_zone(spelling):
    times = read([time.strftime(spelling) for time in TIMES])
    assert times.kind == "local"
    assert times.seconds.tolist() == seconds(TIMES)


@pytest.mark.parametrize("spelling", ["%Y-%m-%dT%H:%M:%S%z", "%Y-%m-%d %H:%M %Z", "%a, %d %b %Y %H:%M:%S GMT%z"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", "UTC"])
def test_zones_across_the_end_of_summer_time(spelling, zone):
    written = pd.date_range("2024-10-26", periods=240, freq="h", tz=zone)
    times = read([time.strftime(spelling) for time in written])
    assert times.kind == "zoned"
    assert times.seconds.tolist() == seconds(written)
    assert times.offsets.tolist() == [time.utcoffset().total_seconds() for time in written]


def test_one_column_may_mix_spellings_and_offsets():
    cells = ["2024-01-31T00:00Z", "31 Jan 2024 05:30 +05:30", "2024-01-30 20:30:00-0330", "30/01/2024 24:00 UTC"]
    assert set(read(cells).seconds) == {pd.Timestamp("2024-01-31").timestamp()}


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["2024-02", "2024-03"], "2024-02-01"),
        (["02/2024", "3/2024"], "2024-02-01"),
        ([2024022909, 2024022910], "2024-02-29 09:00"),
        (["2024-02-29T09", "29.02.2024 9"], "2024-02-29 09:00"),
        (["Feb 2024", "Mar 2024"], "2024-02-01"),
        ([20240229, 20240301], "2024-02-29"),
        (["2024-02-29", "2024-02-29 01:00:00"], "2024-02-29"),
        (["29/02/24", "01/03/24"], "2024-02-29"),
        (["2/29/2024 9 PM", "3/1/2024 12 AM"], "2024-02-29 21:00"),
        (["45351.75", "45352"], "2024-02-29 18:00"),
        ([1709164800, 1709164801], "2024-02-29"),
        (["1709164800500", "1709164801000"], "2024-02-29 00:00:00.5"),
    ],
)
def test_shorter_forms_and_numbers_that_are_dates(cells, first):
    times = read(cells, name="date")
    assert times.kind != "number"
    assert times.seconds[0] == pd.Timestamp(first).timestamp()


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [(["0,5", "1,25"], [0.5, 1.25]), ([45351, 45352], [45351, 45352]), (["9:00", "9:00:30"], [32400, 32430])],
)
def test_other_numbers_and_times_of_one_day_have_no_calendar(cells, wanted):
    times = read(cells, name="step")
    assert (times.kind, times.seconds.tolist()) == ("number", wanted)


def test_a_spreadsheets_days_are_known_by_their_minutes_under_any_name():
    assert read(["45363.3333333333", "45363.375"]).seconds[0] == pd.Timestamp("2024-03-12 08:00").timestamp()
    assert read(["45363.1", "45363.2"]).kind == "number"


def test_an_ambiguous_day_and_month_is_refused_until_it_is_settled():
    cells = ["01/01/2024", "01/02/2024"]
    with pytest.raises(ValueError, match=r"01/02/2024 may be 1 February 2024 or 2 January 2024.*--date-order dmy"):
        read(cells)
    assert read(cells, date_order="dmy").seconds[1] == pd.Timestamp("2024-02-01").timestamp()
    assert read(cells, fitted_order="mdy").seconds[1] == pd.Timestamp("2024-01-02").timestamp()
    assert read(["13/01/2024"], fitted_order="mdy").date_order == "dmy"


def test_a_short_year_that_may_come_first_is_not_taken_for_a_day():
    with pytest.raises(ValueError, match="--date-order ymd"):
        read(["24/01/30", "24/01/31"])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2024-01-01", ""], r"no time that can be read in row 3 \(''\)"),
        (["2024-01-01", "2024-02-30"], "row 3"),
        (["2024-01-01 10:00", "2024-01-01 25:00"], "row 3"),
        (["13/01/2024", "14/01/2024", "01/15/2024"], "row 4"),
        (["Jan 5", "Jan 6"], "rows 2, 3"),
        (["north", "south"], "rows 2, 3"),
        (["1", "x"], "row 3"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], "mixes time zones.*row 3"),
        (["23:00", "01:00"], "--time DATE --time time"),
    ],
)
def test_what_cannot_be_placed_is_refused_by_row(cells, message):
    with pytest.raises(ValueError, match=message):
        read(cells)


def test_the_date_order_holds_for_named_months():
    assert read(["24-Mar-04"], date_order="ymd").seconds.tolist() == seconds([pd.Timestamp("2024-03-04")])
    assert read(["24-Mar-04"]).seconds.tolist() == seconds([pd.Timestamp("2004-03-24")])


def test_an_unset_clock_does_not_turn_unix_times_into_plain_numbers():
    assert read([1_709_510_400, 0, 1_709_514_000]).kind == "zoned"
    assert read(range(0, 4 * 10**9, 5 * 10**8)).kind == "number"
