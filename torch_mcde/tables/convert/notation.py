"""Whether a column of text holds numbers, and how it writes them."""

import re
from collections import Counter

import numpy as np
import pyarrow.compute as pc

from torch_mcde.tables.cells import YES_OR_NO, Number, parse_number, to_word, yes_or_no_meanings
from torch_mcde.tables.convert.abbreviations import are_abbreviations, parse_abbreviation
from torch_mcde.tables.convert.categories import CELLS_PER_CATEGORY, MOST_CATEGORIES
from torch_mcde.tables.convert.clocks import are_durations, count_fields
from torch_mcde.tables.convert.name_hints import suggests_units
from torch_mcde.tables.convert.source import Source
from torch_mcde.tables.schema import PERCENT, NumberFeature

MOST_PLACEHOLDERS = 3  # distinct words such as "pending", which may fill any share of a column of numbers

_CELLS_PER_BAD_CELL = 5  # a column of numbers may have one bad cell in so many
_FEWEST_CELLS_FOR_BAD_CELL = 3
_LETTERED_CODE = re.compile(r"\d{1,3}[ABDEGH]")  # a seat or a class; C and F are more often degrees


def draft_feature(name: str, unit: str = "") -> NumberFeature:
    """Return a feature that is not fitted yet."""
    feature = NumberFeature(name=name, fill=np.nan)
    if unit:
        feature["unit"] = unit
    return feature


def find_notation(source: Source, sample: list[str], *, forced: bool) -> NumberFeature | None:
    """Return the draft of a feature if a sample of filled cells shows numbers, but for a few bad ones. Else None."""
    feature = None
    if all(to_word(text) in YES_OR_NO for text in sample):
        feature = _yes_or_no(source)
    elif any(count_fields(text) for text in sample):
        feature = _durations(source.name, sample, forced=forced)
    return feature or _numbers(source.name, sample)


def _yes_or_no(source: Source) -> NumberFeature | None:
    """Letters such as N and F are categories. So is a lone yes among mostly blanks, which its median would erase."""
    counts: Counter[str] = Counter()
    for count in pc.value_counts(source.column).to_pylist():
        counts[to_word(count["values"])] += count["counts"]
    words = counts.keys() & YES_OR_NO.keys()
    meanings = yes_or_no_meanings(words)
    if meanings.keys() != words:
        return None
    if set(meanings.values()) == {1} and words != {"1"} and counts[""] > counts.total() / 2:
        return None

    feature = draft_feature(source.name)
    if words - {"0", "1"}:
        feature["yes_or_no"] = sorted(words)
    return feature


def _durations(name: str, sample: list[str], *, forced: bool) -> NumberFeature | None:
    """Times of day that the user wants used count as durations too, unless they are few enough for categories."""
    clocks = [text for text in sample if count_fields(text)]
    bad = [text for text in sample if not count_fields(text)]
    if len(clocks) <= len(bad) or not (_are_few(bad, sample) or _are_placeholders(bad, sample)):
        return None
    if not are_durations(name, clocks) and not (forced and not _repeats_few_values(sample)):
        return None
    feature = draft_feature(name)
    feature["clock"] = sorted({count_fields(text) for text in clocks})
    return feature


def _numbers(name: str, sample: list[str]) -> NumberFeature | None:
    numbers = [parse_number(text) for text in sample]
    cells = [parse_abbreviation(text) for text in sample]
    others = [number.value for number, cell in zip(numbers, cells, strict=True) if number and not cell]
    is_abbreviated = are_abbreviations(name, [cell for cell in cells if cell], np.array(others))
    if is_abbreviated:
        numbers = [cell.number if cell else number for number, cell in zip(numbers, cells, strict=True)]

    unit = _commonest_unit(numbers)
    if unit and _are_lettered_codes(name, sample):
        return None
    bad = [text for text, number in zip(sample, numbers, strict=True) if not number or number.unit not in ("", unit)]
    if not (_are_few(bad, sample) or _are_placeholders(bad, sample)):
        return None

    percentages = [text for text in sample if re.search("[%％]", text)]
    if len(percentages) >= (len(sample) - len(bad)) / 2:
        unit = PERCENT
    feature = draft_feature(name, unit)
    if is_abbreviated:
        feature["abbreviated"] = True
    return feature


def _commonest_unit(numbers: list[Number | None]) -> str:
    """A column's unit is its commonest. One in letters needs half of the cells, unlike 5 kg among plain numbers."""
    counts = Counter(number.unit for number in numbers if number and number.unit)
    if not counts:
        return ""
    unit = max(counts, key=lambda unit: (counts[unit], unit))
    if unit[-1].isalpha() and counts[unit] < len(numbers) / 2:
        return ""
    return unit


def _are_lettered_codes(name: str, sample: list[str]) -> bool:
    """1A, 2A and 7A name things, unless the column's name is one like current, or a cell shows a measurement."""
    ending_in_letters = [text for text in sample if text[-1].isalpha() and parse_number(text)]
    if not ending_in_letters or suggests_units(name):
        return False
    return all(_LETTERED_CODE.fullmatch(text) for text in ending_in_letters)


def _are_few(bad: list[str], sample: list[str]) -> bool:
    """Numbers may have one bad cell in five, or a single one among three cells or more.

    Cells that repeat a few values get only the single one, since 1, 2, 3 and 4+ are categories.
    """
    if len(bad) == 1 and len(sample) >= _FEWEST_CELLS_FOR_BAD_CELL:
        return True
    if _repeats_few_values(sample):
        return not bad
    return len(bad) <= len(sample) // _CELLS_PER_BAD_CELL


def _repeats_few_values(sample: list[str]) -> bool:
    return len(set(sample)) <= min(MOST_CATEGORIES, len(sample) // CELLS_PER_CATEGORY)


def _are_placeholders(bad: list[str], sample: list[str]) -> bool:
    """A few recurring words stand for missing numbers, if the column has too many values to be categories."""
    return len(set(bad)) <= MOST_PLACEHOLDERS and len(set(sample)) > MOST_CATEGORIES
