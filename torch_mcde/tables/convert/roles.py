"""What a column holds, by its cells and its name: numbers, categories, or something that is no feature."""

import enum
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import YES_OR_NO, Number, is_number, parse_number, to_word
from torch_mcde.tables.columns import ParsedNumbers, is_text, parse_numbers
from torch_mcde.tables.convert.categories import fit_categories, to_category
from torch_mcde.tables.convert.ids_and_dates import are_dates, are_ids, are_serial_dates, has_id_name
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.schema import SECONDS, CategoryFeature, NumberFeature

_SAMPLE_CELLS = 500

_MOST_CATEGORIES = 20  # that are used unasked
_MOST_FORCED_CATEGORIES = 1000
_MOST_SPELLINGS = 5 * _MOST_FORCED_CATEGORIES  # the distinct texts that are looked at; a category may have several
_CELLS_PER_CATEGORY = 2  # the fewest, on average

_CELLS_PER_BAD_CELL = 5  # a column of numbers may have one bad cell in so many
_FEWEST_CELLS_FOR_BAD_CELL = 3
_MOST_PLACEHOLDERS = 3  # distinct words such as "pending", which may fill any share of a column of numbers


@dataclass(frozen=True)
class Numbers:
    """The role of a column of numbers. Choosing it takes a reading of the column, which is kept."""

    feature: NumberFeature
    parsed: ParsedNumbers


@dataclass(frozen=True)
class Categories:
    """The role of a column of categories."""

    feature: CategoryFeature


class Unused(enum.Enum):
    """Why a column is no feature, in the words of the notes."""

    IDS = "ids"
    DATES = "dates"
    TEXT = "text"
    MIXED = "a mix of numbers and text"
    EMPTY = "empty"


def choose_role(name: str, column: pa.ChunkedArray, decimal: str, *, forced: bool) -> Numbers | Categories | Unused:
    """Guess a column's role. A sample of its cells tells numbers from text.

    Args:
        name: The column's name.
        column: Its cells.
        decimal: Its decimal mark.
        forced: Whether to use it even if it looks like ids, dates or text.
    """
    if pa.types.is_duration(column.type):
        return _role_of_numbers(name, column, decimal, unit=SECONDS, forced=True)
    if not is_text(column):
        return _role_of_numbers(name, column, decimal, unit="", forced=forced)

    filled = column.filter(pc.not_equal(column, ""))
    sampled = _evenly_spaced_cells(filled)
    if _are_plain_numbers(sampled):
        return _role_of_numbers(name, column, decimal, unit="", forced=forced)

    sample = [text for text in sampled.to_pylist() if to_word(text)]  # without "n/a" and the like
    unit = _unit_if_numbers(sample)
    if unit is not None:
        return _role_of_numbers(name, column, decimal, unit=unit, forced=forced)
    if forced:
        return _forced_categories(name, column)
    estimated_values = len(filled) * len(sample) / len(sampled)
    return _role_of_text(name, column, sample, estimated_values)


def _evenly_spaced_cells(column: pa.ChunkedArray) -> pa.ChunkedArray:
    count = min(len(column), _SAMPLE_CELLS)
    return column.take(np.linspace(0, len(column) - 1, count, dtype=int))


def _are_plain_numbers(cells: pa.ChunkedArray) -> bool:
    try:
        cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return False
    return True


def _unit_if_numbers(sample: list[str]) -> str | None:
    """Return the unit, often empty, of cells that are yes and no, or numbers but for a few bad ones. Else None."""
    if all(to_word(text) in YES_OR_NO for text in sample):
        return ""
    numbers = [parse_number(text) for text in sample]
    unit = _commonest_unit(numbers)
    bad = [text for text, number in zip(sample, numbers, strict=True) if not number or number.unit not in ("", unit)]
    if _are_few(bad, sample) or _are_placeholders(bad, sample):
        return unit
    return None


def _commonest_unit(numbers: list[Number | None]) -> str:
    """A column's unit is its commonest. One in letters needs half of the cells, unlike 5k among plain numbers."""
    counts = Counter(number.unit for number in numbers if number and number.unit)
    if not counts:
        return ""
    unit = max(counts, key=lambda unit: (counts[unit], unit))
    if unit[-1].isalpha() and counts[unit] < len(numbers) / 2:
        return ""
    return unit


def _are_few(bad: list[str], sample: list[str]) -> bool:
    """Numbers may have one bad cell in five, or a single one among three cells or more.

    Cells that repeat a few values get only the single one, since 1, 2, 3 and 4+ are categories.
    """
    if len(bad) == 1 and len(sample) >= _FEWEST_CELLS_FOR_BAD_CELL:
        return True
    repeats_few_values = len(set(sample)) <= min(_MOST_CATEGORIES, len(sample) // _CELLS_PER_CATEGORY)
    if repeats_few_values:
        return not bad
    return len(bad) <= len(sample) // _CELLS_PER_BAD_CELL


def _are_placeholders(bad: list[str], sample: list[str]) -> bool:
    """A few recurring words stand for missing numbers, if the column has too many values to be categories."""
    return len(set(bad)) <= _MOST_PLACEHOLDERS and len(set(sample)) > _MOST_CATEGORIES


def _role_of_numbers(name: str, column: pa.ChunkedArray, decimal: str, *, unit: str, forced: bool) -> Numbers | Unused:
    """Numbers are a feature, unless there are none, or they are dates or ids."""
    parsed = parse_numbers(column, decimal, unit)
    values = parsed.values[~np.isnan(parsed.values)]
    if len(values) == 0:
        return Unused.TEXT if parsed.bad.any() else Unused.EMPTY
    if not forced:
        if are_serial_dates(name, values):
            return Unused.DATES
        if are_ids(name, column, values):
            return Unused.IDS

    feature = NumberFeature(name=name, fill=float(np.median(values)))
    if unit:
        feature["unit"] = unit
    return Numbers(feature, parsed)


def _role_of_text(name: str, column: pa.ChunkedArray, sample: list[str], value_count: float) -> Categories | Unused:
    """Text is dates, ids or categories, in that order, or else of no use. `value_count` leaves out missing cells."""
    if are_dates(sample):
        return Unused.DATES
    categories = _categories(pc.unique(column))
    differs_in_every_row = len(categories) == min(len(column), _MOST_SPELLINGS)
    if has_id_name(name) or differs_in_every_row:
        return Unused.IDS
    if _are_few_and_recur(categories, value_count):
        return Categories(fit_categories(name, column))
    numbers = [text for text in sample if is_number(text)]
    return Unused.MIXED if len(numbers) >= len(sample) / 2 else Unused.TEXT


def _are_few_and_recur(categories: list[str], value_count: float) -> bool:
    """Categories are 2 to 20 words, the missing cell among them, that are each used twice on average."""
    words = set(categories) - {""}
    return 1 < len(categories) <= _MOST_CATEGORIES and value_count >= _CELLS_PER_CATEGORY * len(words)


def _forced_categories(name: str, column: pa.ChunkedArray) -> Categories:
    spellings = pc.unique(column)
    categories = _categories(spellings)
    if len(categories) > _MOST_FORCED_CATEGORIES or len(spellings) > _MOST_SPELLINGS:
        raise ValueError(f"{name} has over {_MOST_FORCED_CATEGORIES:,} different texts, too many for --feature-column.")
    return Categories(fit_categories(name, column))


def declared_categories(name: str, column: pa.ChunkedArray) -> Categories:
    """Return the role of a column whose type says that it holds categories."""
    if len(pc.unique(column)) > _MOST_FORCED_CATEGORIES:
        raise Refusal(f"{name} has over {_MOST_FORCED_CATEGORIES:,} categories. Drop it, or merge the rare ones.")
    return Categories(fit_categories(name, column, declared=True))


def _categories(spellings: pa.Array) -> list[str]:
    """Return the distinct words among a column's first distinct texts, in order."""
    return sorted({to_category(text) for text in spellings[:_MOST_SPELLINGS].to_pylist()})
