"""Which rows are data, and which are titles, notes, totals or repeated headers.

`rows` is always an ascending array of a grid's rows: those that still count as data.
"""

import numpy as np
import pyarrow.compute as pc

from torch_mcde.tables.cells import is_number, shape_of
from torch_mcde.tables.layout.grid import Grid
from torch_mcde.tables.layout.header import Header
from torch_mcde.tables.layout.totals import ends_with_total, find_subtotals
from torch_mcde.tables.phrases import name_rows

_NEIGHBOURS = 50  # the rows on each side with which a lone cell is compared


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

    sums = find_subtotals(grid, rows)
    is_last = sums == rows[-1]
    rows = without(rows, sums[~is_last], "a subtotal")
    rows = without(rows, sums[is_last], "a total")
    while ends_with_total(grid, rows):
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
    """A remark, such as "Source: the shop", fills a single cell, and not with data.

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
    return np.array([row for row in single_cell if _is_remark(grid, rows, row)], int)


def _is_remark(grid: Grid, rows: np.ndarray, row: int) -> bool:
    """A row's only cell is data if it is a number, a category of its column, or an id like those around it."""
    text = grid.last_cell(row)
    if is_number(text):
        return False
    place = np.searchsorted(rows, row)
    near = rows[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]
    near = near[grid.filled[near] > 1]
    column = grid.columns[grid.ends[row] - 1]
    above = column.take(near[near < row]).to_pylist()
    below = column.take(near[near > row]).to_pylist()
    others = above + below

    has_all_fields = grid.widths is None or grid.widths[row] > 1
    if text in others:
        is_heading = below[:1] == [text] and text not in above
        return is_heading or not has_all_fields
    is_like_ids = len(set(others)) == len(others) and shape_of(text) in map(shape_of, others)
    has_digit = any(character.isdigit() for character in text)
    return not (is_like_ids and (has_all_fields or has_digit))


def _repeated_headers(grid: Grid, rows: np.ndarray, header_row: int) -> np.ndarray:
    """A repeated header equals the header in every cell. The last name alone narrows the search, at Arrow's speed."""
    names = grid.cells(header_row)
    last = grid.ends[header_row] - 1
    has_last_name = pc.equal(grid.columns[last], names[last]).to_numpy()
    candidates = rows[has_last_name[rows]]
    return np.array([row for row in candidates if grid.cells(row) == names], int)
