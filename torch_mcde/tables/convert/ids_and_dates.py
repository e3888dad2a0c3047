"""How to tell ids and dates, which name a row and measure nothing."""

import re

import numpy as np
import pyarrow as pa

from torch_mcde.tables.cells import to_word
from torch_mcde.tables.columns import as_text
from torch_mcde.tables.convert import name_hints

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|t|t?ember|ober)?"
_DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}"  # 2024-01-31 or 31.1.24
    r"|\d{4}-\d\d$"  # 2024-01
    r"|\d\d?:\d\d"  # 9:30
    rf"|(\d\d?[ -])?{_MONTH}[ .-]+\d"  # 31 Jan 2024 or January 31
)
_SERIAL_DATES_ABOVE = 10_000  # a spreadsheet's number for a day in 1927

_FEWEST_FOR_PATTERN = 10  # fewer numbers may count up, or all differ, by chance
_FEWEST_FOR_YES_OR_NO = 3  # two rows with 0 and 1 may be an index
_CODE = re.compile(r"0\d{3,}|\d{16,}")  # with a leading zero, or with more digits than a float holds
_CODE_SAMPLE_CELLS = 1000
_PHONE_NUMBER = re.compile(r"[+(]*\d[\d ()./-]{4}")
_PHONE_NUMBERS_FROM = 100_000


def are_named_ids(name: str, sample: list[str]) -> bool:
    """Texts are ids if they have an id's name, or that of a phone and start like its number."""
    if name_hints.suggests_phones(name):
        return any(_PHONE_NUMBER.match(text) for text in sample)
    return name_hints.suggests_ids(name)


def are_dates(sample: list[str]) -> bool:
    """Texts are dates or times if most of them start like one."""
    dates = [text for text in sample if _DATE.match(to_word(text))]
    return len(dates) > len(sample) / 2


def are_serial_dates(name: str, values: np.ndarray) -> bool:
    """Numbers are dates if they have a name like date, and all are as large as serial days or Unix times."""
    return name_hints.suggests_dates(name) and values.min() > _SERIAL_DATES_ABOVE


def are_ids(name: str, column: pa.ChunkedArray, values: np.ndarray) -> bool:
    """Whole numbers are ids if they have an id's name, count up, are serial numbers, or are written as codes.

    A column of 0 and 1, such as has_phone, never is. `values` are the column's numbers without its gaps.
    """
    if (values != values.round()).any():
        return False
    if len(values) >= _FEWEST_FOR_YES_OR_NO and np.isin(values, (0, 1)).all():
        return False
    if name_hints.suggests_ids(name) or _are_phone_numbers(name, values) or _are_serial_numbers(name, values):
        return True
    return _is_counter(name, values) or _are_codes(column)


def _are_phone_numbers(name: str, values: np.ndarray) -> bool:
    return name_hints.suggests_phones(name) and bool(np.median(values) >= _PHONE_NUMBERS_FROM)


def _is_counter(name: str, values: np.ndarray) -> bool:
    """A counter rises by one in every row. So may sorted ages, which only their name tells from one."""
    if len(values) < _FEWEST_FOR_PATTERN or name_hints.suggests_measurements(name):
        return False
    return bool((np.diff(values) == 1).all())


def _are_serial_numbers(name: str, values: np.ndarray) -> bool:
    """Serial numbers have a name such as "invoice no" or "key", and never repeat."""
    is_long_series = len(values) >= _FEWEST_FOR_PATTERN and name_hints.suggests_serial_numbers(name)
    if not is_long_series and not name_hints.suggests_keys(name):
        return False
    return len(np.unique(values)) == len(values)


def _are_codes(column: pa.ChunkedArray) -> bool:
    """Codes all have one length, and at least one has a leading zero or over 15 digits."""
    texts = set(as_text(column[:_CODE_SAMPLE_CELLS]).to_pylist()) - {""}
    lengths = {len(text) for text in texts}
    return len(lengths) == 1 and any(_CODE.fullmatch(text) for text in texts)
