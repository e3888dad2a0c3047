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
    _check_rows(widths, ends, min(width, used_width), rows + 1, notes)
    return names


def _starts_with_row_names(grid: Grid, rows: np.ndarray) -> bool:
    """The first column holds R's row names if each cell is text or the row's own number, counted from 1."""
    cells = grid.columns[0].take(rows[:_ROW_NAME_SAMPLE]).to_pylist()
    return all(cell == str(position) or not is_number(cell) for position, cell in enumerate(cells, 1))


def _check_rows(widths: np.ndarray, ends: np.ndarray, width: int, row_numbers: np.ndarray, notes: list[str]) -> None:
    """Refuse a row with cells beyond the width, and a last row that alone stops early. Name other short rows."""
    too_long = row_numbers[ends > width]
    if len(too_long) > 0:
        raise ValueError(
            f"row {too_long[0]} has more than the {width} fields of the table's first row. "
            "Put quotes around cells that hold the separator, or give --separator or --header-row."
        )

    too_short = row_numbers[widths < width]
    last = row_numbers[-1]
    if too_short.tolist() == [last]:
        raise ValueError(f"its last row, {last}, has {widths[-1]} of {width} fields. Is the file cut off?")
    if len(too_short) > 0:
        notes.append(f"Fewer than {width} fields, so the last cells count as missing: {name_rows(too_short)}.")
