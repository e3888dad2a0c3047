"""What a column holds, by its cells and its name: numbers, categories, or something that is no feature."""

import enum
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import is_number, to_word
from torch_mcde.tables.columns import ParsedNumbers, is_text, typical_size
from torch_mcde.tables.convert.categories import CELLS_PER_CATEGORY, MOST_CATEGORIES, fit_categories, to_category
from torch_mcde.tables.convert.ids_and_dates import are_dates, are_ids, are_named_ids, are_serial_dates
from torch_mcde.tables.convert.notation import MOST_PLACEHOLDERS, draft_feature, find_notation
from torch_mcde.tables.convert.numbers import bad_texts, read_column
from torch_mcde.tables.convert.source import Source
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.schema import SECONDS, CategoryFeature, NumberFeature

_SAMPLE_CELLS = 500
_COMMON_SHARE = 0.01  # of a column's values
_COMMON_LEAD = 2  # times the count of any other value

_MOST_FORCED_CATEGORIES = 1000
_MOST_SPELLINGS = 5 * _MOST_FORCED_CATEGORIES  # the distinct texts that are looked at; a category may have several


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
    DATES = "dates or times"
    TEXT = "text"
    CATEGORIES = "categories"  # among readings over time
    MIXED = "a mix of numbers and text"
    EMPTY = "empty"


def choose_role(source: Source, notes: list[str], *, forced: bool) -> Numbers | Categories | Unused:
    """Guess a column's role. A sample of its cells tells numbers from text.

    Args:
        source: The column.
        notes: Gains a sentence if numbers were brought to one scale.
        forced: Whether to use it even if it looks like ids, dates or text.
    """
    name = source.name
    column = source.column
    if pa.types.is_duration(column.type):
        return _role_of_numbers(source, draft_feature(name, SECONDS), notes, forced=True)
    if not is_text(column):
        return _role_of_numbers(source, draft_feature(name), notes, forced=forced)

    filled = column.filter(pc.not_equal(column, ""))
    sampled = _evenly_spaced_cells(filled)
    if _are_plain_numbers(sampled):
        return _role_of_numbers(source, draft_feature(name), notes, forced=forced)

    sample = [text for text in sampled.to_pylist() if to_word(text)]  # without "n/a" and the like
    draft = find_notation(source, sample, forced=forced)
    if draft is not None:
        return _role_of_numbers(source, draft, notes, forced=forced)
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


def _role_of_numbers(source: Source, feature: NumberFeature, notes: list[str], *, forced: bool) -> Numbers | Unused:
    """Numbers are a feature, unless there are none, or they are dates or ids. This completes the feature's draft."""
    parsed = read_column(source, feature, notes)
    values = parsed.values[~np.isnan(parsed.values)]
    if len(values) == 0:
        return Unused.TEXT if parsed.bad.any() else Unused.EMPTY
    if not forced:
        if are_serial_dates(source.name, values):
            return Unused.DATES
        if are_ids(source.name, source.column, values):
            return Unused.IDS

    feature["fill"] = float(np.median(values))
    if _stands_out(feature["fill"], values, gap_count=len(parsed.values) - len(values)):
        feature["fill_is_common"] = True
    feature["size"] = typical_size(values)
    if parsed.bad.any():
        words = {to_word(text) for text in bad_texts(source, parsed) if not is_number(text)}
        if 0 < len(words) <= MOST_PLACEHOLDERS:
            feature["placeholders"] = sorted(words)
    return Numbers(feature, parsed)


def _stands_out(median: float, values: np.ndarray, gap_count: int) -> bool:
    """Say whether the median is a state of its own, like an idle machine's zero, and not one of many rounded values."""
    is_median = values == median
    count = np.count_nonzero(is_median)
    if count <= max(1, gap_count, _COMMON_SHARE * len(values)):
        return False
    _, other_counts = np.unique(values[~is_median], return_counts=True)
    return bool(count > _COMMON_LEAD * other_counts.max(initial=0))


def _role_of_text(name: str, column: pa.ChunkedArray, sample: list[str], value_count: float) -> Categories | Unused:
    """Text is dates, ids or categories, in that order, or else of no use. `value_count` leaves out missing cells."""
    if are_dates(sample):
        return Unused.DATES
    categories = _categories(pc.unique(column))
    differs_in_every_row = len(categories) == min(len(column), _MOST_SPELLINGS)
    if are_named_ids(name, sample) or differs_in_every_row:
        return Unused.IDS
    if _are_few_and_recur(categories, value_count):
        return Categories(fit_categories(name, column))
    numbers = [text for text in sample if is_number(text)]
    return Unused.MIXED if len(numbers) >= len(sample) / 2 else Unused.TEXT


def _are_few_and_recur(categories: list[str], value_count: float) -> bool:
    """Categories are up to 20 words, the missing cell among them, that are each used twice on average."""
    words = [category for category in categories if to_word(category)]
    return bool(words) and len(categories) <= MOST_CATEGORIES and value_count >= CELLS_PER_CATEGORY * len(words)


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
