"""The calendar dates of a column, in whichever order it writes day, month and year."""

import datetime
import re
from typing import Literal, get_args

from dateutil import parser

from torch_mcde.tables.errors import Refusal

DateOrder = Literal["dmy", "mdy", "ymd"]
DATE_ORDERS: tuple[DateOrder, ...] = get_args(DateOrder)

_THREE_NUMBERS = re.compile(r"(\d{1,4})[-/. 年]+(\d\d?)[-/. 月]+(\d{1,4})[.日]?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)")
_YEAR_AND_MONTH = re.compile(r"(\d{4})[-/](\d\d?)")
_MONTH_AND_YEAR = re.compile(r"(\d\d?)[-/](\d{4})")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[., ]+", re.IGNORECASE)
_WORD = re.compile(r"[a-z]{3}", re.IGNORECASE)

_FIRST_SHORT_YEAR = 1969  # 69 is 1969 and 68 is 2068, as in POSIX
_EPOCH = datetime.date(1970, 1, 1)
_TWO_DEFAULTS = (datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 1))


def read_dates(
    name: str, texts: list[str], *, given: DateOrder | None, fitted: DateOrder | None
) -> tuple[list[int | None], DateOrder | None]:
    """Return each text as days since 1970, or None if it is no date, and the order that dates like 01/02/2024 have.

    Args:
        name: The column's, for errors.
        texts: Its distinct dates, without their times of day.
        given: The order that the user named.
        fitted: That of a saved run. It settles only what the texts leave open.

    Examples:
        >>> read_dates("day", ["02/01/1970", "31/01/1970", "1970-02-01", "2 Feb 1970"], given=None, fitted=None)
        ([1, 30, 31, 32], 'dmy')
    """
    texts = [_WEEKDAY.sub("", text) for text in texts]
    open_texts = [text for text in texts if _needs_order(text)]
    order = given or fitted
    if open_texts and given is None:
        order = _find_order(name, open_texts, fitted)
    dates = [_in_order(text, order) if order and _needs_order(text) else _plain_date(text, order) for text in texts]
    return [None if date is None else (date - _EPOCH).days for date in dates], order


def _needs_order(text: str) -> bool:
    numbers = _THREE_NUMBERS.fullmatch(text)
    return numbers is not None and len(numbers[1]) <= 2


def _find_order(name: str, texts: list[str], fitted: DateOrder | None) -> DateOrder:
    """Return the one order in which the texts are dates. If there is none, return that in which most are."""
    readings = {order: [_in_order(text, order) for text in texts] for order in DATE_ORDERS}
    possible = {order: [date for date in dates if date] for order, dates in readings.items() if None not in dates}
    if not possible:
        return min(DATE_ORDERS, key=lambda order: readings[order].count(None))
    if fitted in possible:
        assert fitted is not None
        return fitted

    spans = {order: max(dates) - min(dates) for order, dates in possible.items()}
    if "ymd" in spans and spans["ymd"] > min(spans.values()):  # as 31/01/24 is, with its days taken for years
        del possible["ymd"]
    first, *others = possible
    for other in others:
        for text, one, another in zip(texts, possible[first], possible[other], strict=True):
            if one != another:
                raise Refusal(
                    f"{name} is ambiguous: {text} may be {one.day} {one:%B %Y} or {another.day} {another:%B %Y}.",
                    in_file=f"Give --date-order {first} or --date-order {other}.",
                    in_frame=f'Give date_order="{first}" or "{other}", or convert the column to datetimes.',
                )
    return first


def _in_order(text: str, order: DateOrder) -> datetime.date | None:
    numbers = _THREE_NUMBERS.fullmatch(text)
    assert numbers is not None
    fields = dict(zip(order, numbers.groups(), strict=True))
    year = int(fields["y"])
    if len(fields["y"]) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    elif len(fields["y"]) != 4:
        return None
    return _date(year, int(fields["m"]), int(fields["d"]))


def _plain_date(text: str, order: DateOrder | None) -> datetime.date | None:
    """Read a date that starts with its year, or names its month. Without a day, it is the month's first."""
    numbers = _THREE_NUMBERS.fullmatch(text) or _COMPACT.fullmatch(text) or _YEAR_AND_MONTH.fullmatch(text)
    if numbers is not None:
        return _date(*map(int, numbers.groups()))
    numbers = _MONTH_AND_YEAR.fullmatch(text)
    if numbers is not None:
        return _date(year=int(numbers[2]), month=int(numbers[1]))
    if not _WORD.search(text):
        return None
    fields = parser.parserinfo(dayfirst=order != "ymd", yearfirst=order == "ymd")  # for 24-Jan-31
    try:
        one, another = (parser.parse(text, fields, default=default) for default in _TWO_DEFAULTS)
    except (ValueError, OverflowError):
        return None
    has_year_and_month = one == another
    return one.date() if has_year_and_month and one.time() == datetime.time() else None


def _date(year: int, month: int, day: int = 1) -> datetime.date | None:
    try:
        return datetime.date(year, month, day)
    except ValueError:
        return None
