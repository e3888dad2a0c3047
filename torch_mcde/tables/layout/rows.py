"""Which rows are data, and which are titles, notes, totals or repeated headers.

`rows` is always an ascending array of a grid's rows: those that still count as data.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import is_number, parse_number, to_word
from torch_mcde.tables.columns import decimal_mark, matches, parse_numbers
from torch_mcde.tables.layout.grid import Grid
from torch_mcde.tables.layout.header import Header
from torch_mcde.tables.phrases import name_rows

_SUBTOTAL_CAPTION = r"^sub-?total\b"
_TOTAL_CAPTION = re.compile(r"((grand )?totals?|totale|sum|summe|gesamt|average|mean|итого|合计|合計):?")
_FEWEST_ROWS_ABOVE_TOTAL = 2

# What it takes for a total without a caption not to be chance.
_FEWEST_SUMMED_COLUMNS = 2
_FEWEST_SUMMANDS = 3  # that are not zero
_SUM_TOLERANCE = 1e-6  # relative


def find_data_rows(grid: Grid, header: Header, notes: list[str]) -> np.ndarray:
    """Return the rows of data. Every other filled row, but for the header, is named in the notes."""

    def without(rows: np.ndarray, skipped: np.ndarray, reason: str) -> np.ndarray:
        if len(skipped) > 0:
            text = " ".join(cell for cell in grid.cells(skipped[0]) if cell)
            notes.append(f"Not scored, as {reason}: {name_rows(skipped + 1, text)}.")
        return rows[~np.isin(rows, skipped)]

    rows = np.flatnonzero(grid.filled)
    if header.row is not None:
        rows = rows[rows != header.row]
    rows = without(rows, rows[rows < header.data_start], "text above the data")
    rows = without(rows, _remarks(grid, rows), "a note")
    if len(rows) == 0:
        raise ValueError("it has no rows of data below its header. Is it cut off, or is --header-row wrong?")

    rows = without(rows, _subtotals(grid, rows), "a subtotal")
    while _ends_with_total(grid, rows):
        rows = without(rows, rows[-1:], "a total")
    if header.row is not None:
        rows = without(rows, _repeated_headers(grid, rows, header.row), "a repeated header")
    if len(rows) == 0:
        raise ValueError("it has no rows of data.")
    return rows


def note_empty_rows(grid: Grid, rows: np.ndarray, notes: list[str]) -> None:
    """Name the empty rows between the first and the last row of data."""
    first = rows[0]
    empty = first + np.flatnonzero(grid.filled[first : rows[-1]] == 0)
    if len(empty) > 0:
        notes.append(f"Not scored, as empty: {name_rows(empty + 1)}.")


def _remarks(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """A remark, such as "Source: the shop", fills a single cell, and not with a number.

    Where the typical row fills two cells, such a row may be data with a gap, so only the last can be a remark.
    Where it fills one, none is.
    """
    if len(rows) == 0:
        return rows
    typical_filled = np.median(grid.filled[rows])
    if typical_filled > 2:
        candidates = rows
    elif typical_filled > 1:
        candidates = rows[-1:]
    else:
        candidates = rows[:0]
    single_cell = candidates[grid.filled[candidates] == 1]
    return np.array([row for row in single_cell if not is_number(grid.last_cell(row))], int)


def _subtotals(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """A subtotal says so in the grid's first column."""
    has_caption = matches(grid.columns[0], _SUBTOTAL_CAPTION)
    return rows[has_caption[rows]]


def _ends_with_total(grid: Grid, rows: np.ndarray) -> bool:
    """The last row is a total if it starts with such a caption, or else if its numbers sum up the rows above.

    A caption that occurs twice in its column is a name like any other, as that of the firm Total.
    """
    if len(rows) <= _FEWEST_ROWS_ABOVE_TOTAL:
        return False
    cells = grid.cells(rows[-1])
    position = next(position for position, cell in enumerate(cells) if cell)
    caption = cells[position]
    if _TOTAL_CAPTION.fullmatch(to_word(caption)):
        occurrences = pc.sum(pc.equal(grid.columns[position], caption)).as_py()
        return occurrences == 1
    return _ends_with_sums(grid, rows, cells)


def _ends_with_sums(grid: Grid, rows: np.ndarray, last_cells: list[str]) -> bool:
    """Tell whether the last row has several numbers other than zero, and each is the sum of its column."""
    totals = []
    for column, cell in zip(grid.columns, last_cells, strict=True):
        number = parse_number(cell)
        if number and number.value != 0:
            totals.append((column, number.unit))
    if len(totals) < _FEWEST_SUMMED_COLUMNS:
        return False
    return all(_column_ends_with_sum(column, unit, rows) for column, unit in totals)


def _column_ends_with_sum(column: pa.ChunkedArray, unit: str, rows: np.ndarray) -> bool:
    values = parse_numbers(column, decimal_mark(column) or ".", unit).values[rows]
    summands = values[:-1]
    total = values[-1]
    if np.count_nonzero(summands) < _FEWEST_SUMMANDS:
        return False
    return bool(np.isclose(np.nansum(summands), total, rtol=_SUM_TOLERANCE, atol=0))


def _repeated_headers(grid: Grid, rows: np.ndarray, header_row: int) -> np.ndarray:
    """A repeated header equals the header in every cell. The last name alone narrows the search, at Arrow's speed."""
    names = grid.cells(header_row)
    last = grid.ends[header_row] - 1
    has_last_name = pc.equal(grid.columns[last], names[last]).to_numpy()
    candidates = rows[has_last_name[rows]]
    return np.array([row for row in candidates if grid.cells(row) == names], int)
