"""Whether a row of numbers holds names: pandas' 0, 1, 2, or years, wavelengths or percentiles."""

import numpy as np

from torch_mcde.tables.cells import is_number, parse_number

# How many numbers it takes before a pattern in a row of data is unlikely to be chance.
_FEWEST_POSITIONS = 4
_FEWEST_RISING = 2
_FEWEST_EVENLY_SPACED = 3
_FEWEST_MERELY_RISING = 8

_YEARS_AFTER = 1900
_YEARS_BEFORE = 2100
_YEAR_STEPS = (-1, 1, 5, 10)


def is_numeric_header(cells: list[str], cells_below: list[str]) -> bool:
    """Tell whether a row's numbers are names: they rise, in a pattern that the row below does not share.

    Examples:
        >>> is_numeric_header(["2019", "2020"], ["5", "2"])
        True
        >>> is_numeric_header(["3", "7"], ["5", "2"])
        False
    """
    values = _numbers(cells)
    below = _numbers(cells_below)
    if _counts_from_zero(cells, len(values)):
        return _is_header_of_pandas(cells, values, below)
    if _are_years_above_other_numbers(values, below):
        return True
    if len(values) < _FEWEST_RISING or not (np.diff(values) > 0).all():
        return False
    return (
        _is_even_scale_above_fractions(values, below)
        or _has_suffixes_above_plain_numbers(cells, cells_below)
        or _is_series_above_unordered_numbers(values, below)
    )


def may_be_names(cells: list[str]) -> bool:
    """Numbers beside a word may be names, unless they are most of the row, and are fractions in no order."""
    values = _numbers(cells)
    steps = np.diff(values)
    are_unordered = (steps > 0).any() and (steps < 0).any()
    return not (are_unordered and _has_fraction(values) and len(values) > len(cells) / 2)


def may_be_data(cells: list[str], rows_below: list[list[str]]) -> bool:
    """Tell whether a header such as 1, 2, 3 could as well be data: each number lies within its column's range."""
    if not all(cell.isdecimal() for cell in cells) or _counts_from_zero(cells, len(cells)):
        return False
    for position, cell in enumerate(cells):
        column = _numbers([row[position] for row in rows_below])
        if len(column) == 0 or not column.min() <= float(cell) <= column.max():
            return False
    return len(cells) < _FEWEST_MERELY_RISING and not _are_years(_numbers(cells)).all()


def _are_years_above_other_numbers(values: np.ndarray, below: np.ndarray) -> bool:
    """Years at even steps are names if no number in the row below is anywhere near them."""
    steps = set(np.diff(values))
    if len(steps) != 1 or steps.pop() not in _YEAR_STEPS or not _are_years(values).all() or _has_fraction(values):
        return False
    is_near = (below > values.min() / 2) & (below < values.max() * 2)
    return len(below) > 0 and not is_near.any()


def _are_years(values: np.ndarray) -> np.ndarray:
    return (values > _YEARS_AFTER) & (values < _YEARS_BEFORE)


def _counts_from_zero(cells: list[str], count: int) -> bool:
    """Tell whether the filled cells are exactly 0, 1, 2 and so on."""
    return [cell for cell in cells if cell] == [str(position) for position in range(count)]


def _is_header_of_pandas(cells: list[str], values: np.ndarray, below: np.ndarray) -> bool:
    """0, 1, 2 are pandas' names if they go on for long, follow the index's blank name, or stand above fractions."""
    return len(values) >= _FEWEST_POSITIONS or cells[0] == "" or _has_fraction(below)


def _is_even_scale_above_fractions(values: np.ndarray, below: np.ndarray) -> bool:
    """Evenly spaced whole numbers above fractions are names, such as the wavelengths 400, 410, 420."""
    if len(values) < _FEWEST_EVENLY_SPACED:
        return False
    evenly_spaced = np.ptp(np.diff(values)) == 0
    return evenly_spaced and not _has_fraction(values) and _has_fraction(below)


def _has_suffixes_above_plain_numbers(cells: list[str], cells_below: list[str]) -> bool:
    """Numbers that all have a suffix, such as 10% or 1st, are names if none below them has one."""
    all_suffixed = all(not cell[-1].isdigit() for cell in cells if is_number(cell))
    all_plain_below = all(cell[-1].isdigit() for cell in cells_below if is_number(cell))
    return all_suffixed and all_plain_below


def _is_series_above_unordered_numbers(values: np.ndarray, below: np.ndarray) -> bool:
    """Consecutive years, or any long rising series, are names unless the row below rises throughout too."""
    are_years = (np.diff(values) == 1).all() and _are_years(values)[0]
    is_long = len(values) >= _FEWEST_MERELY_RISING
    return bool((are_years or is_long) and (np.diff(below) <= 0).any())


def _numbers(cells: list[str]) -> np.ndarray:
    numbers = map(parse_number, cells)
    return np.array([number.value for number in numbers if number])


def _has_fraction(values: np.ndarray) -> bool:
    return bool((values % 1).any())
