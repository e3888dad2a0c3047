"""A column of times as seconds. Arrow splits each cell into its parts, and Python reads each distinct part once."""

import math
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.columns import as_text, decimal_mark, is_text, map_cells, parse_numbers
from torch_mcde.tables.convert.name_hints import suggests_dates
from torch_mcde.tables.dates import DateOrder, read_dates
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.phrases import name_rows

TimeKind = Literal["zoned", "local", "number"]  # dates with a time zone, dates without, or no dates at all

MINUTE = 60
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_PARTS = (
    r"(?i)^(?P<date>.*?)"
    r"(?:(?:^|[T_:]|,?\s+(?:at\s+)?)"
    r"(?P<minute>\d\d?:\d\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?\s*(?P<half>[ap]\.?m\.?)?"
    r"\s*(?P<zone>[a-z]{0,5}\s*(?:[-+]\d\d?(?::?\d\d)?)?)(?:\s*\[.*\]|\s+\(.*\))?(?P<year>\s\d{4})?)?$"
)
_RESPELLINGS = {
    r"^(\d{8})[T_ ]?(\d\d)(\d\d)(\d\d)": r"\1 \2:\3:\4",  # 20240131T093000
    r"^(\d{8})[T_ ]?(\d\d)(\d\d)(Z?)$": r"\1 \2:\3\4",  # 202401310930
    r"^(\d{8})[T_ ]?(\d\d)(Z?)$": r"\1 \2:00\3",  # 2024013109
    r"^(\d+[-/.]\d+[-/.]\d+|\d{8})[T ](\d\d?)(Z?)$": r"\1 \2:00\3",  # 2024-01-31 9
    r"(?i) (\d\d?)\s*([ap]m)$": r" \1:00 \2",  # 9 PM
}
_OFFSET = re.compile(r"(?:utc|gmt)?\s*([-+])(\d\d?):?(\d\d)?")
_ZONE_HOURS = {  # not CST, IST or BST, each of which names several zones
    **dict.fromkeys(["z", "utc", "gmt", "wet"], 0),
    **{"west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11},
    **{"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
}

_SAMPLE_CELLS = 20
_UNIX_SECONDS = (3e8, 4e9)  # from 1979 to 2096
_UNIX_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_SERIAL_DAYS = (20_000, 80_000)  # a spreadsheet's numbers for days in 1954 and 2119
_SERIAL_DAY_OF_1970 = 25_569
_COMPACT_DATE = r"^(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(([01]\d|2[0-4])([0-5]\d){0,2})?$"


@dataclass(frozen=True, kw_only=True)
class Times:
    """N times.

    Attributes:
        seconds: `(N,)` float64: since 1970, in UTC if there are zones. For the kind "number", the numbers themselves.
        offsets: `(N,)`, the seconds by which the clock, as it was written, is ahead of those.
        kind: What the column holds.
        date_order: That of dates like 01/02/2024, if it is known.
        wording: How the column was read, for a note.
    """

    seconds: np.ndarray
    offsets: np.ndarray
    kind: TimeKind
    date_order: DateOrder | None = None
    wording: str


def read_times(
    name: str,
    column: pa.ChunkedArray,
    rows: np.ndarray,
    *,
    date_order: DateOrder | None = None,
    fitted_order: DateOrder | None = None,
) -> Times:
    """Read dates with or without a time of day and a zone, Unix times, or plain numbers. Every row must have one.

    Examples:
        >>> cells = pa.chunked_array([["1970-01-01T01:00:30+01:00", "Jan 1, 1970 12:01 AM UTC"]])
        >>> read_times("time", cells, np.arange(2)).seconds.tolist()
        [30.0, 60.0]
    """
    if not _holds_numbers(column):
        return _from_text(name, as_text(column), rows, date_order, fitted_order)
    numbers = parse_numbers(column, decimal_mark(column) or ".").values
    _refuse_unread(name, column, rows, np.isnan(numbers))
    return _from_numbers(name, numbers)


def _holds_numbers(column: pa.ChunkedArray) -> bool:
    sample = column[:_SAMPLE_CELLS]
    if pa.types.is_duration(column.type):
        return True
    if pc.all(pc.match_substring_regex(as_text(sample), _COMPACT_DATE)).as_py():
        return False
    return not is_text(column) or pc.any(pc.match_substring_regex(sample, r"^-?\d+([.,]\d+)?(e\+?\d+)?$")).as_py()


def _from_numbers(name: str, numbers: np.ndarray) -> Times:
    offsets = np.zeros_like(numbers)
    for unit, per_second in _UNIX_UNITS.items():
        seconds = numbers / per_second
        if _lie_within(_without_unset(seconds), _UNIX_SECONDS):
            return Times(seconds=seconds, offsets=offsets, kind="zoned", wording=f"Unix times in {unit}")
    if _lie_within(numbers, _SERIAL_DAYS) and (suggests_dates(name) or _are_minutes_in_days(numbers)):
        seconds = ((numbers - _SERIAL_DAY_OF_1970) * DAY).round()  # a spreadsheet writes too few digits for less
        return Times(seconds=seconds, offsets=offsets, kind="local", wording="a spreadsheet's day numbers")
    return Times(seconds=numbers, offsets=offsets, kind="number", wording="plain numbers, with no hour or weekday")


def _without_unset(seconds: np.ndarray) -> np.ndarray:
    """Leave out the 0 or -1 of a clock that was not set. A count from zero keeps its start, which is near the rest."""
    positive = seconds[seconds > 0]
    are_far_from_zero = len(positive) > 0 and np.ptp(positive) < positive.min()
    return positive if are_far_from_zero else seconds


def _are_minutes_in_days(numbers: np.ndarray) -> bool:
    """Numbers such as 45363.3333 are days if all fall on whole minutes, and are not simply round."""
    seconds = (numbers * DAY).round()
    return bool((seconds % MINUTE == 0).all() and (numbers != numbers.round(3)).any())


def _lie_within(numbers: np.ndarray, limits: tuple[float, float]) -> bool:
    return bool(limits[0] <= numbers.min() and numbers.max() <= limits[1])


def _from_text(
    name: str, column: pa.ChunkedArray, rows: np.ndarray, given: DateOrder | None, fitted: DateOrder | None
) -> Times:
    parts = _split(column)
    time_of_day = _time_of_day(parts)
    if pc.all(pc.equal(parts["date"], "")).as_py():
        _refuse_unread(name, column, rows, np.isnan(time_of_day) | pc.equal(column, "").to_numpy())
        return _without_dates(name, time_of_day)

    distinct = pc.unique(parts["date"])
    days, order = read_dates(name, distinct.to_pylist(), given=given, fitted=fitted)
    clock = DAY * np.array(days, float)[pc.index_in(parts["date"], distinct).to_numpy()] + time_of_day
    _refuse_unread(name, column, rows, np.isnan(clock))

    offsets = _offsets(name, column, parts["zone"], rows)
    wording = "dates" if order is None else f"dates in the order {order}"
    if offsets is None:
        return Times(seconds=clock, offsets=np.zeros_like(clock), kind="local", date_order=order, wording=wording)
    return Times(
        seconds=clock - offsets, offsets=offsets, kind="zoned", date_order=order, wording=f"{wording}, with zones"
    )


def _split(column: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """Return the texts of each cell's date, hour and minute, second, half of the day, and zone. Some may be empty."""
    column = pc.replace_substring(column, "\u202f", " ")  # which browsers put before PM
    for pattern, replacement in _RESPELLINGS.items():
        column = pc.replace_substring_regex(column, pattern, replacement)
    found = pc.extract_regex(column, _PARTS)
    parts = {field.name: pc.struct_field(found, field.name).fill_null("") for field in found.type}
    parts["date"] = pc.binary_join_element_wise(parts["date"], parts.pop("year"), "")  # Mon Jan 1 09:30:00 2024
    return parts


def _time_of_day(parts: dict[str, pa.ChunkedArray]) -> np.ndarray:
    """Return the seconds since midnight: 0 where there is no time, and NaN for an impossible one."""
    minutes = pc.binary_join_element_wise(parts["minute"], parts["half"], " ")
    seconds = pc.replace_substring(pc.utf8_lpad(parts["second"], 1, "0"), ",", ".")
    return map_cells(minutes, _start_of_minute, float) + seconds.cast(pa.float64()).to_numpy()


def _start_of_minute(text: str) -> float:
    clock, half = text.lower().split(" ")
    if not clock:
        return 0.0
    hour, minute = map(int, clock.split(":"))
    if half and hour <= 12:
        hour = hour % 12 + (12 if half.startswith("p") else 0)
    seconds = hour * HOUR + minute * MINUTE
    return seconds if minute < 60 and seconds <= DAY else math.nan  # 24:00 ends a day


def _without_dates(name: str, time_of_day: np.ndarray) -> Times:
    """Times of day alone give an order only within one day."""
    if (np.diff(time_of_day) < 0).any():
        raise Refusal(
            f"{name} has times of day but no dates, and they do not rise, so their order is unknown.",
            in_file=f"If another column has the dates, name both: --time DATE --time {name}.",
            in_frame=f'If another column has the dates, name both: time=["date", "{name}"].',
        )
    return Times(seconds=time_of_day, offsets=np.zeros_like(time_of_day), kind="number", wording="times of one day")


def _offsets(name: str, column: pa.ChunkedArray, zones: pa.ChunkedArray, rows: np.ndarray) -> np.ndarray | None:
    """Return each cell's offset from UTC, or None if all cells share a zone that is not named or not known."""
    offsets = map_cells(zones, _offset, float)
    unknown = np.isnan(offsets)
    if not unknown.any():
        return offsets
    if len(pc.unique(zones)) == 1:
        return None
    cells = name_rows(rows[unknown], column[int(unknown.argmax())].as_py())
    raise Refusal(
        f"{name} mixes time zones, and has none that is known in {cells}. Write each as an offset, such as +01:00."
    )


def _offset(zone: str) -> float:
    zone = zone.lower().strip()
    if zone in _ZONE_HOURS:
        return _ZONE_HOURS[zone] * HOUR
    match = _OFFSET.fullmatch(zone)
    if match is None:
        return math.nan
    sign, hours, minutes = match.groups("0")
    return int(sign + hours) * HOUR + int(sign + minutes) * MINUTE


def _refuse_unread(name: str, column: pa.ChunkedArray, rows: np.ndarray, unread: np.ndarray) -> None:
    if unread.any():
        cells = name_rows(rows[unread], as_text(column)[int(unread.argmax())].as_py())
        raise Refusal(
            f"{name} has no time that can be read in {cells}. Each reading needs one, such as 2024-01-31 09:30, or a "
            "number. Mend or remove those rows."
        )
