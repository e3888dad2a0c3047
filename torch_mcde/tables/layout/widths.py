"""Rows of a text file that have more or fewer fields than its header."""

import numpy as np

from torch_mcde.tables.cells import is_number
from torch_mcde.tables.layout.grid import Grid
from torch_mcde.tables.phrases import name_rows

_ROW_NAME_SAMPLE = 100


def reconcile_widths(
    grid: Grid, header_row: int | None, names: list[str], rows: np.ndarray, notes: list[str]
) -> list[str]:
    """Return the names, shifted where R or NumPy wrote them one field off, and refuse rows that do not fit them."""
    if grid.widths is None:
        return names
    widths = grid.widths[rows]
    ends = grid.ends[rows]

    if header_row is None:
        width = widths[0]
    else:
        width = grid.widths[header_row]
        one_field_more = (widths == width + 1).all() and (ends > width).any()
        one_field_fewer = (widths == width - 1).all()
        if one_field_more and _starts_with_row_names(grid, rows):  # R gives those no name
            names = ["", *names[:-1]]
            width += 1
            notes.append("The header is one name short, so the first column was taken to have none.")
        elif one_field_fewer and names[0] == "#":  # NumPy writes its header as a comment
            names = [*names[1:], ""]
            width -= 1

    # Fields that are empty all the way down, as after a separator at the header's end, need not be there.
    used_width = max(ends.max(), grid.ends[header_row or 0])
    width = min(width, used_width)
    _check_long_rows(rows[ends > width] + 1, width)
    _check_short_rows(grid, rows, widths, width, notes)
    return names


def _starts_with_row_names(grid: Grid, rows: np.ndarray) -> bool:
    """The first column holds R's row names if each cell is text or the row's own number, counted from 1."""
    cells = grid.columns[0].take(rows[:_ROW_NAME_SAMPLE]).to_pylist()
    return all(cell == str(position) or not is_number(cell) for position, cell in enumerate(cells, 1))


def _check_long_rows(too_long: np.ndarray, width: int) -> None:
    if len(too_long) > 0:
        raise ValueError(
            f"row {too_long[0]} has more than the {width} fields of the table's first row. "
            "Put quotes around cells that hold the separator, or give --separator or --header-row."
        )


def _check_short_rows(grid: Grid, rows: np.ndarray, widths: np.ndarray, width: int, notes: list[str]) -> None:
    """Refuse a last row that stops early, if it is the only one, or lacks its line end too. Name other short rows."""
    too_short = rows[widths < width] + 1
    if len(too_short) == 0:
        return
    if widths[-1] < width:
        problem = f"its last row, {rows[-1] + 1}, has {widths[-1]} of {width} fields. Is the file cut off?"
        if len(too_short) == 1:
            raise ValueError(problem)
        is_unfinished = grid.ends_mid_line and rows[-1] == len(grid.filled) - 1
        if is_unfinished and widths[-1] < np.median(widths):
            raise ValueError(f"{problem} If it is whole, end that line with a line break.")
    notes.append(f"Fewer than {width} fields, so the last cells count as missing: {name_rows(too_short)}.")
