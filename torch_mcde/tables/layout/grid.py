"""All the cells of a text file or a sheet, before the table in them is found."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.limits import check_limit

_BLOCK_ROWS = 400  # only so many rows are held as Python strings at a time


class Merge(NamedTuple):
    """Cells of a sheet that are merged down a column. Only the first holds their value."""

    column: int
    start: int
    stop: int


class Grid:
    """A rectangle of trimmed text. Its rows count from 0, and the user's from 1.

    It takes over the list of columns that it is given and changes it in place, so that a large file is never held
    twice.

    Attributes:
        columns: Text columns of one length, R.
        widths: `(R,)`, the fields in each row of a text file, empty ones included. A sheet has none.
        ends_mid_line: True for a text file whose last line has no line end.
        merges: Those of a sheet.
        filled: `(R,)`, the cells of each row that are not empty.
        ends: `(R,)`, the position of each row's last filled cell, counted from 1. It is 0 for an empty row.
    """

    def __init__(
        self,
        columns: list[pa.ChunkedArray],
        widths: np.ndarray | None = None,
        *,
        ends_mid_line: bool = False,
        merges: Sequence[Merge] = (),
    ) -> None:
        height = len(columns[0]) if columns else 0
        check_limit("values", height * len(columns))
        self.columns = columns
        self.widths = widths
        self.ends_mid_line = ends_mid_line
        self.merges = merges
        self.filled = np.zeros(height, int)
        self.ends = np.zeros(height, int)
        for position in range(len(columns)):
            columns[position] = pc.utf8_trim_whitespace(columns[position])
            is_filled = pc.not_equal(columns[position], "").to_numpy()
            np.add(self.filled, 1, out=self.filled, where=is_filled)
            self.ends[is_filled] = position + 1

    def cells(self, row: int) -> list[str]:
        """Return the cells of a row."""
        return [column[row].as_py() for column in self.columns]

    def last_cell(self, row: int) -> str:
        """Return the last cell of a row that is not empty."""
        return self.columns[self.ends[row] - 1][row].as_py()

    def fill_merges(self, first_row: int) -> None:
        """Give all merged cells their value, where the merge starts in this row or below."""
        sources: dict[int, np.ndarray] = {}
        for column, start, stop in self.merges:
            if start >= first_row and column < len(self.columns):
                if column not in sources:
                    sources[column] = np.arange(len(self.filled))
                sources[column][start:stop] = start
        for column, rows in sources.items():
            self.columns[column] = self.columns[column].take(rows)

    def pop_columns(self, rows: np.ndarray) -> Iterator[pa.ChunkedArray]:
        """Yield each column's cells in these ascending rows, and let go of the column."""
        is_one_run = rows[-1] - rows[0] + 1 == len(rows)
        while self.columns:
            column = self.columns.pop(0)
            if is_one_run:
                yield column[rows[0] : rows[-1] + 1]  # a slice copies nothing
            else:
                yield column.take(rows)


def transpose(rows: Iterator[list[str]]) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Return the columns of rows that may differ in length, and those lengths. Short rows are padded with ""."""
    blocks = []
    widths: list[int] = []
    widest = 0
    size = 0
    while block := list(itertools.islice(rows, _BLOCK_ROWS)):
        block_widths = [len(row) for row in block]
        widths += block_widths
        widest = max(widest, *block_widths)
        check_limit("columns", widest)
        check_limit("values", widest * len(widths))
        blocks.append(_transpose_block(block))
        size += sum(column.buffers()[2].size for column in blocks[-1])  # a workbook stores a repeated text only once
        check_limit("bytes", size)

    for columns in blocks:
        padding = pa.repeat("", len(columns[0]))
        columns.extend([padding] * (widest - len(columns)))
    return [pa.chunked_array(chunks) for chunks in zip(*blocks, strict=True)], np.array(widths)


def _transpose_block(rows: list[list[str]]) -> list[pa.Array]:
    """Return the columns of some rows. There is at least one, which keeps their count if all are empty."""
    columns = [pa.array(cells, pa.string()) for cells in itertools.zip_longest(*rows, fillvalue="")]
    return columns or [pa.repeat("", len(rows))]
