"""Where the table lies in a grid of text.

`header.py` finds the names, `rows.py` and `totals.py` set titles, notes and totals aside, and `widths.py` deals with
rows that have more or fewer fields than the header.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.layout.grid import Grid
from torch_mcde.tables.layout.header import locate_header
from torch_mcde.tables.layout.rows import find_data_rows, note_empty_rows
from torch_mcde.tables.layout.widths import reconcile_widths
from torch_mcde.tables.names import numbered_names, unique_names
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request


def find_table(grid: Grid, request: Request, notes: list[str]) -> RawTable:
    """Cut the table out of a grid, which is used up."""
    if not grid.filled.any():
        raise ValueError("it is empty.")

    header = locate_header(grid, request, notes)
    rows = find_data_rows(grid, header, notes)
    names = numbered_names(len(grid.columns)) if header.row is None else grid.cells(header.row)
    names = reconcile_widths(grid, header.row, names, rows, notes)
    note_empty_rows(grid, rows, notes)
    grid.fill_merges(header.data_start)

    has_names = header.row is not None
    columns = _cut_columns(grid, names, rows, notes, has_names=has_names)
    return RawTable(columns=columns, rows=rows + 1, has_names=has_names)


def _cut_columns(
    grid: Grid, names: list[str], rows: np.ndarray, notes: list[str], *, has_names: bool
) -> dict[str, pa.ChunkedArray]:
    """Return the columns by name, without the empty ones that are only a margin.

    Under a header, those are the ones with no name. Without a header it can only be the last, which a separator at
    the end of each line leaves behind.
    """
    unique = unique_names(names, notes)
    columns = {}
    for given, name, column in zip(names, unique, grid.pop_columns(rows), strict=True):
        may_be_margin = given == "" if has_names else name == unique[-1]
        if not (may_be_margin and _is_empty(column)):
            columns[name] = column
    return columns


def _is_empty(column: pa.ChunkedArray) -> bool:
    return not pc.any(pc.not_equal(column, "")).as_py()
