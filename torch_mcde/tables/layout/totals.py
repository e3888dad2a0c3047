"""Rows that sum up others. A caption alone proves little: Total is also a firm, and Average a rating.

`rows` is always an ascending array of a grid's rows: those that still count as data.
"""

import re

import numpy as np
import pyarrow.compute as pc

from torch_mcde.tables.cells import parse_number, to_word
from torch_mcde.tables.columns import decimal_mark, matches, parse_numbers
from torch_mcde.tables.layout.grid import Grid

_SUM_CAPTION = re.compile(r"((grand )?totals?|totale|sum|summe|gesamt|итого|合计|合計):?")
_MEAN_CAPTION = re.compile(r"(average|mean):?")
_SUBTOTAL_CAPTION = r"^sub[- ]?total\b"
_MENTIONS_TOTAL = r"\b(totals?|subtotal|sum|summe|zwischensumme|gesamt)\b"  # as in "Total sales" and "North Total"
_CAPTION_COLUMNS = 3  # a caption stands in one of the first
_FEWEST_ROWS_ABOVE_TOTAL = 2
_MOST_CLOSING_ROWS = 5  # a total and a mean may stand under each other

# What it takes for a total without a caption not to be chance.
_FEWEST_SUMMED_COLUMNS = 2
_FEWEST_SUMMANDS = 3  # that are not zero
_MANY_SUMMANDS = 6
_MANY_DIGITS = 5  # in all of the row's numbers
_SUM_TOLERANCE = 1e-6  # relative

_ROUNDING_TOLERANCE = 1e-3  # relative; a captioned row may come from cells that were not yet rounded


def find_subtotals(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """Return the rows that start with Subtotal, and those that mention a total and do sum up the rows above."""
    says_subtotal = np.zeros(len(grid.filled), bool)
    mentions_total = np.zeros(len(grid.filled), bool)
    is_blank_so_far = np.ones(len(grid.filled), bool)
    first_used = next(position for position, column in enumerate(grid.columns) if pc.max(column).as_py())
    for column in grid.columns[first_used : first_used + _CAPTION_COLUMNS]:
        mentions = matches(column, _MENTIONS_TOTAL)
        if mentions.any():
            mentions_total |= mentions
            says_subtotal |= is_blank_so_far & matches(column, _SUBTOTAL_CAPTION)
        is_blank_so_far &= pc.equal(column, "").to_numpy()

    if not mentions_total[rows].any():
        return rows[:0]
    return rows[says_subtotal[rows] | _sum_up_rows_above(grid, rows, mentions_total[rows])]


def _sum_up_rows_above(grid: Grid, rows: np.ndarray, is_candidate: np.ndarray) -> np.ndarray:
    """Return which candidates hold the sums since the one before, or since the top. Most must, or it is chance."""
    places = np.flatnonzero(is_candidate)
    numbers = np.zeros(len(places), int)
    sums = np.zeros(len(places), int)
    for position in range(len(grid.columns)):
        values = np.nan_to_num(_column_values(grid, position, rows[places[-1]])[rows])
        since_top = np.cumsum(np.where(is_candidate, 0, values))[places]
        since_previous = np.diff(since_top, prepend=0)
        claimed = values[places]
        numbers[claimed != 0] += 1
        sums[(claimed != 0) & (_are_close(claimed, since_top) | _are_close(claimed, since_previous))] += 1

    is_sum = (sums > 0) & (sums >= numbers / 2)
    result = np.zeros(len(rows), bool)
    if is_sum.sum() > len(places) / 2:
        result[places[is_sum]] = True
    return result


def ends_with_total(grid: Grid, rows: np.ndarray) -> bool:
    """The last row is a total if it has such a caption and bears it out, or else if it holds its columns' sums.

    A caption that occurs twice in its column is a name like any other.
    """
    if len(rows) <= _FEWEST_ROWS_ABOVE_TOTAL:
        return False
    cells = grid.cells(rows[-1])
    has_gaps = grid.filled[rows[-1]] < np.median(grid.filled[rows])
    if not _has_caption(cells):
        return _ends_with_sums(grid, rows, has_gaps=has_gaps)

    caption = next(cell for cell in cells if cell)
    occurrences = pc.sum(pc.equal(grid.columns[cells.index(caption)], caption)).as_py()
    return occurrences == 1 and (has_gaps or _bears_out_caption(grid, rows, caption))


def _has_caption(cells: list[str]) -> bool:
    word = to_word(next(cell for cell in cells if cell))
    return bool(_SUM_CAPTION.fullmatch(word) or _MEAN_CAPTION.fullmatch(word))


def _bears_out_caption(grid: Grid, rows: np.ndarray, caption: str) -> bool:
    """Tell whether one of the last row's numbers is its column's mean, or for a total its sum or above all others."""
    captioned = [row for row in rows[-_MOST_CLOSING_ROWS:] if _has_caption(grid.cells(row))]
    above = np.setdiff1d(rows, captioned)
    for position, cell in enumerate(grid.cells(rows[-1])):
        if not parse_number(cell):
            continue
        values = _column_values(grid, position, rows[-1])
        claimed = values[rows[-1]]
        others = values[above][~np.isnan(values[above])]
        if len(others) == 0:
            continue
        if _MEAN_CAPTION.fullmatch(to_word(caption)):
            if abs(claimed - others.mean()) <= _rounding_error(claimed):
                return True
        elif _are_close(claimed, others.sum()) or claimed > others.max():
            return True
    return False


def _rounding_error(value: float) -> float:
    """Return how far from a number the one may be that was rounded to it."""
    decimals = len(np.format_float_positional(value).partition(".")[2])
    return max(10.0**-decimals / 2, _ROUNDING_TOLERANCE * abs(value))


def _ends_with_sums(grid: Grid, rows: np.ndarray, *, has_gaps: bool) -> bool:
    """Tell whether the last row has several numbers other than zero, and each is the sum of its column.

    In a few rows of small numbers that happens by chance, so there the row must also have gaps.
    """
    cells = grid.cells(rows[-1])
    positions = [position for position, number in enumerate(map(parse_number, cells)) if number and number.value != 0]
    if len(positions) < _FEWEST_SUMMED_COLUMNS:
        return False

    digits = sum(len(re.findall(r"\d", cells[position])) for position in positions)
    fewest_summands = _FEWEST_SUMMANDS if has_gaps or digits >= _MANY_DIGITS else _MANY_SUMMANDS
    for position in positions:
        values = _column_values(grid, position, rows[-1])[rows]
        summands = np.nan_to_num(values[:-1])
        is_sum = np.isclose(summands.sum(), values[-1], rtol=_SUM_TOLERANCE, atol=0)
        if not is_sum or np.count_nonzero(summands) < fewest_summands:
            return False
    return True


def _column_values(grid: Grid, position: int, row: int) -> np.ndarray:
    """Return the numbers in all of a grid's rows, in the unit that this row has."""
    column = grid.columns[position]
    number = parse_number(column[row].as_py())
    return parse_numbers(column, decimal_mark(column) or ".", number.unit if number else "").values


def _are_close(claimed: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return np.isclose(claimed, sums, rtol=_ROUNDING_TOLERANCE, atol=0)
