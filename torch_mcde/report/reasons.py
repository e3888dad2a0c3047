"""Why the highest rows of a table are odd, in the user's own names and units."""

import math

import numpy as np

from torch_mcde.outliers.explanations import Explanation
from torch_mcde.tables import Table
from torch_mcde.tables.schema import SHOWN_DIGITS, FeatureColumn, feature_columns

NAMED_COLUMNS = 3
_MIN_SHARE = 0.05  # for any column but the oddest to be named
_NOISE = 4  # in units of the last place of the table's precision
_DIFFERENCE_DIGITS = 2


def phrases(table: Table, places: list[int], explanations: list[Explanation]) -> dict[int, str]:
    """Word the explanations of the table's rows at these places."""
    assert table.schema is not None
    columns = {column.name: column for column in feature_columns(table.schema)}
    return {place: _phrase(why, columns, table, place) for place, why in zip(places, explanations, strict=True)}


def _phrase(why: Explanation, columns: dict[str, FeatureColumn], table: Table, place: int) -> str:
    """Return a text such as `pressure: 9.1, expected 5.03 (92%); site: north, expected south (8%)`."""
    values = table.values[place].numpy()
    parts: list[str] = []
    for (name, share), expected in zip(why.columns, why.expected, strict=True):
        if len(parts) == NAMED_COLUMNS or (parts and share < _MIN_SHARE):
            break
        own = own_value(columns[name], table, place, values)
        usual = expected_value(columns[name], table, place, values, expected)
        if own == usual:  # as for a rare category, among the few normal rows that share it
            parts.append(f"{name}: {own} ({share:.0%})")
        else:
            parts.append(f"{name}: {own}, expected {usual} ({share:.0%})")
    return "; ".join(parts)


def own_value(column: FeatureColumn, table: Table, place: int, values: np.ndarray) -> str:
    """Write what a column holds in the table's row at this place, whose `values` are given."""
    unknown = table.unknown_cells.get(column.name, {})
    if place in unknown:
        return unknown[place]
    if column.categories is None:
        return column.show(own_number(column, table, place, values), digits=None)
    return column.categories[int(values[column.start : column.stop].argmax())]


def own_number(column: FeatureColumn, table: Table, place: int, values: np.ndarray) -> float:
    """Return a row's number as the input has it, which may be more precise than the one that was scored."""
    number: float = table.unrounded[column.name][place] if column.name in table.unrounded else values[column.start]
    return number


def expected_value(column: FeatureColumn, table: Table, place: int, values: np.ndarray, expected: float | str) -> str:
    """Write what an explanation expects in a column, with enough digits to show how far the row's value is from it."""
    if isinstance(expected, str):
        return expected
    if place in table.unknown_cells.get(column.name, {}) or expected == 0 or not math.isfinite(expected):
        return column.show(expected)
    own = values[column.start]
    difference = abs(expected - float(own))
    if difference <= _NOISE * np.spacing(abs(own)):
        return own_value(column, table, place, values)
    shared_digits = math.floor(math.log10(abs(expected))) - math.floor(math.log10(difference))
    return column.show(expected, max(SHOWN_DIGITS, shared_digits + _DIFFERENCE_DIGITS))
