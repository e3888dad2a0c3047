"""How to tell ids and dates, which name a row and measure nothing."""

import re

import numpy as np
import pyarrow as pa

from torch_mcde.tables.cells import to_word
from torch_mcde.tables.columns import as_text

# Names, as `_split_name` spells them.
_ID_NAME = re.compile(
    r"(.* )?(id|uuid|zip|zipcode|postcode|phone)|id .*"
    r"|index( level \d+)?|idx|row|key|#|unnamed:? [01]"  # an index that a program wrote
)
_SERIAL_NAME = re.compile(r".* (no|nr|number|key|code|index)|.*id|no|nr|serial")  # these may be measurements too
_DATE_NAME = re.compile(r"(.* )?(?<!to )(date|datetime|timestamp|datum)|date .*")  # but not "sales to date"
_CAMEL_CASE_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")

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


def has_id_name(name: str) -> bool:
    """Tell whether a name is one such as id, OrderID, zip or index."""
    return _ID_NAME.fullmatch(_split_name(name)) is not None


def are_dates(sample: list[str]) -> bool:
    """Texts are dates or times if most of them start like one."""
    dates = [text for text in sample if _DATE.match(to_word(text))]
    return len(dates) > len(sample) / 2


def are_serial_dates(name: str, values: np.ndarray) -> bool:
    """Numbers are dates if they have a name like date, and all are as large as serial days or Unix times."""
    return _DATE_NAME.fullmatch(_split_name(name)) is not None and values.min() > _SERIAL_DATES_ABOVE


def are_ids(name: str, column: pa.ChunkedArray, values: np.ndarray) -> bool:
    """Whole numbers are ids if they have an id's name, count up, are serial numbers, or are written as codes.

    A column of 0 and 1, such as has_phone, never is. `values` are the column's numbers without its gaps.
    """
    if (values != values.round()).any():
        return False
    if len(values) >= _FEWEST_FOR_YES_OR_NO and np.isin(values, (0, 1)).all():
        return False
    return has_id_name(name) or _count_up(values) or _are_serial_numbers(name, values) or _are_codes(column)


def _count_up(values: np.ndarray) -> bool:
    """A counter rises by one in every row."""
    return len(values) >= _FEWEST_FOR_PATTERN and bool((np.diff(values) == 1).all())


def _are_serial_numbers(name: str, values: np.ndarray) -> bool:
    """Serial numbers have a name such as "invoice no", and never repeat."""
    if len(values) < _FEWEST_FOR_PATTERN or not _SERIAL_NAME.fullmatch(_split_name(name)):
        return False
    return len(np.unique(values)) == len(values)


def _are_codes(column: pa.ChunkedArray) -> bool:
    """Codes all have one length, and at least one has a leading zero or over 15 digits."""
    texts = set(as_text(column[:_CODE_SAMPLE_CELLS]).to_pylist()) - {""}
    lengths = {len(text) for text in texts}
    return len(lengths) == 1 and any(_CODE.fullmatch(text) for text in texts)


def _split_name(name: str) -> str:
    """Return "order id" for OrderID and for order_id."""
    name = _CAMEL_CASE_JOINT.sub(" ", name).replace("_", " ")
    return to_word(name) or name
