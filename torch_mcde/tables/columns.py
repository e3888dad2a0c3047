"""The rules of `cells.py` on whole columns. Arrow does the usual cells, and Python only the rest."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import parse_number, proven_mark, to_word

_MARK_VOTES = 5  # the cells that decide a column's decimal mark
_MARK_FIRST_LOOK = 20  # so many cells nearly always hold those votes
_MARK_CANDIDATES = 1000  # the most cells with a point or a comma that are asked for one

_COMMON_GAPS = ["", "NA", "NULL"]  # these stay on Arrow's path; other spellings take Python's
_TRIAL_CELLS = 100
_PLAIN_NUMBER = r"^-?\d+(\.\d+)?(e[-+]?\d+)?$"


@dataclass(frozen=True)
class ParsedNumbers:
    """A column read as numbers.

    Attributes:
        values: `(N,)` float64, with NaN for each missing or bad cell.
        bad: `(N,)`, True for the cells that hold something, but no finite number in the column's unit.
        percent: `(N,)`, True for the numbers with a percent sign, whose values are fractions.
    """

    values: np.ndarray
    bad: np.ndarray
    percent: np.ndarray


def is_text(column: pa.ChunkedArray) -> bool:
    """Tell whether a column holds text, as all those of a text file or a workbook do."""
    return column.type == pa.string()


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return any column as text, with "" for a null."""
    return column.cast(pa.string()).fill_null("")


def matches(column: pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Return which cells of a text column match a regular expression, in any letter case."""
    return pc.match_substring_regex(column, pattern, ignore_case=True).to_numpy()


def map_cells(column: pa.ChunkedArray, function: Callable[[str], object], dtype: type) -> np.ndarray:
    """Apply a function to every cell's text, at the cost of one call for each distinct text."""
    texts = as_text(column)
    distinct = pc.unique(texts)
    results: np.ndarray = np.array([function(text) for text in distinct.to_pylist()], dtype)
    return results[pc.index_in(texts, distinct).to_numpy()]


def decimal_mark(column: pa.ChunkedArray) -> str | None:
    """Return a column's own decimal mark: that of most of the first cells that prove one. A tie gives the point."""
    if not is_text(column):
        return None
    votes = _mark_votes(column[:_MARK_FIRST_LOOK])
    if len(votes) < _MARK_VOTES:
        votes = _mark_votes(column)
    if not votes:
        return None
    return max([".", ","], key=votes.count)


def _mark_votes(column: pa.ChunkedArray) -> list[str]:
    has_mark = pc.or_(pc.match_substring(column, "."), pc.match_substring(column, ","))
    candidates = column.filter(has_mark)[:_MARK_CANDIDATES].to_pylist()
    votes = filter(None, map(proven_mark, candidates))
    return list(itertools.islice(votes, _MARK_VOTES))


def parse_numbers(column: pa.ChunkedArray, decimal: str, unit: str = "") -> ParsedNumbers:
    """Read a column as numbers. A cell may leave out the `unit`, but may not have another."""
    percent = np.zeros(len(column), bool)
    if pa.types.is_duration(column.type):
        seconds = column.to_numpy() / np.timedelta64(1, "s")
        return ParsedNumbers(values=seconds, bad=np.zeros(len(column), bool), percent=percent)
    castable = _castable(column, decimal)
    try:
        castable[:_TRIAL_CELLS].cast(pa.float64(), safe=False)  # a cast that fails is slow, so fail on a few cells
        values = castable.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowInvalid:
        values = _parse_mixed(column, castable, decimal, unit)
        percent = _has_percent_sign(column) & np.isfinite(values)
    bad = np.isinf(values)
    return ParsedNumbers(values=np.where(bad, np.nan, values), bad=bad, percent=percent)


def some_of(values: np.ndarray, most: int = 1000) -> np.ndarray:
    """Return the values, or a seeded sample of them. Every k-th would miss a sensor that is logged in turn."""
    return values if len(values) <= most else np.random.default_rng(0).choice(values, most)


def typical_size(values: np.ndarray) -> float:
    """Return about the median magnitude of the values that are neither zero nor NaN, or 0 if there are none."""
    sizes = np.abs(values)
    sizes = sizes[sizes > 0]
    if len(sizes) == 0:
        return 0.0
    return float(np.median(some_of(sizes)))


def _has_percent_sign(column: pa.ChunkedArray) -> np.ndarray:
    return pc.or_(pc.match_substring(column, "%"), pc.match_substring(column, "％")).to_numpy()


def _castable(column: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    """Return a column as Arrow casts it: with decimal points, and with nulls for the common gaps."""
    if not is_text(column):
        return column
    if decimal == ",":
        column = pc.replace_substring(column, ".", "_")  # a point may mark thousands here, so its cast must fail
        column = pc.replace_substring(column, ",", ".")
    gaps = pc.is_in(column, pa.array(_COMMON_GAPS))
    if pc.any(gaps).as_py():
        column = pc.if_else(gaps, None, column)
    return column


def _parse_mixed(column: pa.ChunkedArray, castable: pa.ChunkedArray, decimal: str, unit: str) -> np.ndarray:
    """Read a column of which Arrow can cast only a part. A missing cell gives NaN, and a bad one infinity."""
    plain = matches(castable.fill_null(""), _PLAIN_NUMBER)
    values = np.zeros(len(column))
    values[plain] = castable.filter(plain).cast(pa.float64()).to_numpy()

    def parse_cell(text: str) -> float:
        number = parse_number(text, decimal)
        if number and number.unit in ("", unit):
            return number.value
        return math.inf if to_word(text) else math.nan

    values[~plain] = map_cells(column.filter(~plain), parse_cell, float)
    return values
