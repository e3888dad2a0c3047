"""A column's numbers in all their notations: plain or with a unit, abbreviated, as yes and no, or like a clock."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import YES_OR_NO, to_word, yes_or_no_meanings
from torch_mcde.tables.columns import ParsedNumbers, as_text, map_cells, parse_numbers
from torch_mcde.tables.convert.abbreviations import are_abbreviations, parse_abbreviation
from torch_mcde.tables.convert.clocks import count_fields, parse_clock
from torch_mcde.tables.convert.percentages import on_one_scale
from torch_mcde.tables.convert.source import Source
from torch_mcde.tables.schema import PERCENT, NumberFeature

_EVIDENCE_CELLS = 500

CellReader = Callable[[str], float | None]


def read_column(source: Source, feature: NumberFeature, notes: list[str]) -> ParsedNumbers:
    """Read a column as a feature describes it. One that is still being fitted has no `size` yet."""
    unit = feature.get("unit", "")
    parsed = parse_numbers(source.column, source.decimal, unit)
    if unit in ("", PERCENT):
        parsed = dataclasses.replace(parsed, values=on_one_scale(source, feature, parsed, notes))
    elif parsed.percent.any():
        values = np.where(parsed.percent, np.nan, parsed.values)
        parsed = dataclasses.replace(parsed, values=values, bad=parsed.bad | parsed.percent)

    for choose_reader in (_clock_reader, _word_reader, _abbreviation_reader):
        if parsed.bad.any():
            parsed = _reread_bad_cells(source, parsed, choose_reader(source, feature, parsed))
    return parsed


def read_column_of_version_1(source: Source, feature: NumberFeature) -> ParsedNumbers:
    """Read a column in the terms of a version 1 schema, whose detector was fitted on these very values.

    Durations are counts of their ticks, a suffix is a unit, and all words for yes and no count among 0 and 1.
    """
    if pa.types.is_duration(source.column.type):
        return parse_numbers(source.column.cast(pa.int64()), source.decimal)
    parsed = parse_numbers(source.column, source.decimal, feature.get("unit", ""))
    if parsed.bad.any() and _only_zeros_and_ones(parsed):
        return _reread_bad_cells(source, parsed, lambda text: YES_OR_NO.get(to_word(text)))
    return parsed


def bad_texts(source: Source, parsed: ParsedNumbers) -> list[str]:
    """Return the distinct texts of the cells that are no numbers."""
    return pc.unique(as_text(source.column.filter(parsed.bad))).to_pylist()


def _reread_bad_cells(source: Source, parsed: ParsedNumbers, read_cell: CellReader | None) -> ParsedNumbers:
    if read_cell is None:
        return parsed
    values = parsed.values.copy()
    values[parsed.bad] = map_cells(source.column.filter(parsed.bad), read_cell, float)  # None becomes NaN
    values[np.isinf(values)] = np.nan
    return dataclasses.replace(parsed, values=values, bad=parsed.bad & np.isnan(values))


def _clock_reader(source: Source, feature: NumberFeature, parsed: ParsedNumbers) -> CellReader | None:
    """Some cells must have the fitted number of fields, since a spreadsheet saves 1:05 as 01:05:00."""
    fitted = feature.get("clock")
    if fitted and any(count_fields(text) in fitted for text in bad_texts(source, parsed)):
        return parse_clock
    return None


def _word_reader(source: Source, feature: NumberFeature, parsed: ParsedNumbers) -> CellReader | None:
    """Yes and no count as 1 and 0 in a column that has no other numbers, and had none when it was fitted."""
    if "unit" in feature or feature.get("size", 1) not in (0, 1) or not _only_zeros_and_ones(parsed):
        return None
    words = {to_word(text) for text in bad_texts(source, parsed)} | set(feature.get("yes_or_no", []))
    if not np.isnan(parsed.values).all():
        words |= {"0", "1"}
    meanings = yes_or_no_meanings(words)
    return lambda text: meanings.get(to_word(text))


def _only_zeros_and_ones(parsed: ParsedNumbers) -> bool:
    return bool(np.isin(parsed.values[~np.isnan(parsed.values)], (0, 1)).all())


def _abbreviation_reader(source: Source, feature: NumberFeature, parsed: ParsedNumbers) -> CellReader | None:
    """Suffixes count if they did in the fit, or if this column shows that they do."""
    unit = feature.get("unit", "")
    if unit and parse_abbreviation(f"1k {unit}") is None:  # a unit other than money
        return None
    if not feature.get("abbreviated"):
        texts = as_text(source.column.filter(parsed.bad)[:_EVIDENCE_CELLS]).to_pylist()
        cells = [cell for cell in map(parse_abbreviation, texts) if cell]
        others = np.append(parsed.values, feature.get("size", np.nan))
        if not are_abbreviations(source.name, cells, others[~np.isnan(others)]):
            return None

    def read_cell(text: str) -> float | None:
        cell = parse_abbreviation(text, source.decimal)
        if cell and cell.number.unit in ("", unit):
            return cell.value
        return None

    return read_cell
