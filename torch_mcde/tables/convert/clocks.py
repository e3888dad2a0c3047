"""Durations that are written like a clock's time, such as 1:05 or 2:10:30."""

import re

from torch_mcde.tables.convert.name_hints import suggests_durations

_CLOCK = re.compile(r"\d{1,6}(:[0-5]\d){1,2}([.,]\d+)?")
_STOPWATCH = re.compile(r"\d+:\d\d[.,]\d+")  # a time of day has no fraction of a minute
_LAST_HOUR = 24
_BASE = 60


def count_fields(text: str) -> int:
    """Return 2 for 1:05, 3 for 2:10:30, and 0 for any other kind of text."""
    if not _CLOCK.fullmatch(text):
        return 0
    return text.count(":") + 1


def parse_clock(text: str) -> float | None:
    """Return a duration in the unit of its last field, so 65 for 1:05, or None."""
    if not _CLOCK.fullmatch(text):
        return None
    value = 0.0
    for field in text.replace(",", ".").split(":"):
        value = _BASE * value + float(field)
    return value


def are_durations(name: str, clocks: list[str]) -> bool:
    """Such cells are times of day, unless the column's name says otherwise, or one of them cannot be."""
    exceeds_day = any(int(text.split(":")[0]) > _LAST_HOUR for text in clocks)
    return suggests_durations(name) or exceeds_day or any(_STOPWATCH.fullmatch(text) for text in clocks)
