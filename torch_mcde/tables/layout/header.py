"""Which row holds the columns' names, and where the data start.

The evidence is in the columns of numbers: a header has words where the rows below it have numbers.
"""

import re
from dataclasses import dataclass

import numpy as np

from torch_mcde.tables.cells import is_number, shape_of, to_word
from torch_mcde.tables.layout.grid import Grid
from torch_mcde.tables.layout.numeric_header import is_numeric_header, may_be_data, may_be_names
from torch_mcde.tables.layout.saved_header import has_fitted_names, is_fitted_data
from torch_mcde.tables.request import Request
from torch_mcde.tables.schema import Schema

# The sample that the guess looks at: about so many cells, within these bounds on its rows.
_SAMPLE_CELLS = 20_000
_FEWEST_SAMPLE_ROWS = 8
_MOST_SAMPLE_ROWS = 200

_ROWS_PER_REPEATED_HEADER = 2  # the fewest others for each repeat
_CELLS_QUOTED = 3
_NARROW_TABLE = 2  # with so few columns, a title fills as many cells as the header
_FAULT = re.compile(r"err(or)?|fail(ed|ure)?|fault|invalid|timeout|offline|overflow|pending|unknown|tbd|[-+]?inf")


@dataclass(frozen=True)
class Header:
    """Where a table starts.

    Attributes:
        row: The row of names, or None if there is none.
        data_start: The first row that may hold data. Rows of units can lie between the two.
    """

    row: int | None
    data_start: int


def locate_header(grid: Grid, request: Request, notes: list[str]) -> Header:
    """Return the header that the user gave, counted from 1 and with 0 for none, or else guess it."""
    header_row = request.options.header_row
    if header_row == 0:
        return Header(row=None, data_start=0)
    if header_row is not None:
        return Header(row=header_row - 1, data_start=header_row)

    size = np.clip(_SAMPLE_CELLS // len(grid.columns), _FEWEST_SAMPLE_ROWS, _MOST_SAMPLE_ROWS)
    sampled_rows = np.flatnonzero(grid.filled)[:size]
    rows = [grid.cells(row) for row in sampled_rows]
    guess = guess_header(rows, request.schema)

    # The guess counts filled rows only, and the grid counts all.
    data_start = 0
    if guess.data_start > 0:
        data_start = sampled_rows[guess.data_start - 1] + 1
    if guess.row is None:
        notes.append("No header was found, so the columns are numbered. If there is one, give --header-row.")
        return Header(row=None, data_start=data_start)
    if all(is_number(cell) for cell in rows[guess.row] if cell):
        notes.append(f"The numbers in row {sampled_rows[guess.row] + 1} are names. If not, give --header-row 0.")
    return Header(row=sampled_rows[guess.row], data_start=data_start)


class _Sample:
    """The first filled rows of a grid, and what kinds of cell each of them has.

    Attributes:
        rows: The cells.
        numeric_columns: The positions of the columns with more numbers than words in the sample's lower half.
        filled: For each row, how many cells are not empty.
        typical_filled: The median of `filled`.
        has_number: For each row, whether it has a number in a numeric column.
        has_word: For each row, whether it has a word in a numeric column, and is not plainly data.
        has_word_anywhere: For each row, whether it has a word in any column.
    """

    def __init__(self, rows: list[list[str]]) -> None:
        numbers = np.array([[is_number(cell) for cell in row] for row in rows])
        not_missing = np.array([[to_word(cell) != "" for cell in row] for row in rows])
        words = not_missing & ~numbers
        middle = len(rows) // 2

        self.rows = rows
        self.numeric_columns = np.flatnonzero(numbers[middle:].sum(axis=0) > words[middle:].sum(axis=0))
        self.filled = np.array([len(row) - row.count("") for row in rows])
        self.typical_filled = np.median(self.filled)
        self.has_number = np.any(numbers[:, self.numeric_columns], axis=1)
        self.has_word = np.any(words[:, self.numeric_columns], axis=1)
        self.has_word_anywhere = np.any(words, axis=1)
        for row in np.flatnonzero(self.has_word).tolist():
            positions = [position for position in self.numeric_columns.tolist() if words[row, position]]
            if self._is_data_with_words(row, positions):
                self.has_word[row] = False

    def _is_data_with_words(self, row: int, positions: list[int]) -> bool:
        """Tell whether a row is data although it has words, such as err, in the numeric columns at these positions.

        It must have numbers too, or lie below a row that could be its header. Then either its words are faults or
        recur among the data, or its other cells are like the data's.
        """
        is_below_header = (self.has_word[:row] & (self.filled[:row] >= self.filled[row])).any()
        if not is_below_header and not self.has_number[row]:
            return False
        cells = self.rows[row]
        data = [self.rows[other] for other in np.flatnonzero(self.has_number) if other > row]
        data = [other for other in data if other != cells]  # the header may be repeated
        columns = [{other[position] for other in data} for position in range(len(cells))]
        if all(
            _FAULT.fullmatch(to_word(cells[position])) or cells[position] in columns[position] for position in positions
        ):
            return True
        text_columns = np.setdiff1d(np.arange(len(cells)), self.numeric_columns)
        return bool(is_below_header) and any(_is_like(cells[position], columns[position]) for position in text_columns)


def _is_like(cell: str, others: set[str]) -> bool:
    """Tell whether a cell is one of a column's categories, or has digits in the places that its ids or dates do."""
    if not to_word(cell):
        return False
    shape = shape_of(cell)
    return cell in others or ("9" in shape and shape in map(shape_of, others))


def guess_header(rows: list[list[str]], schema: Schema | None = None) -> Header:
    """Find the header among the first filled rows of a grid. A saved schema overrules what their cells suggest.

    Examples:
        >>> guess_header([["Orders", ""], ["id", "mass"], ["A", "1.5"], ["B", "2"], ["C", "4"]])
        Header(row=1, data_start=2)
    """
    sample = _Sample(rows)
    guess = _guess_from_cells(sample)
    if schema is not None and "image" not in schema:
        if guess.row is not None and has_fitted_names(rows[guess.row], schema):
            return guess
        for row, cells in enumerate(rows[: guess.data_start + 1]):
            if has_fitted_names(cells, schema):
                return Header(row=row, data_start=row + 1)
        if guess.row is not None and is_fitted_data(rows[guess.row], schema):
            return Header(row=None, data_start=guess.row)

    if guess.row is not None and _is_doubtful(sample, guess.row):
        names = ", ".join(rows[guess.row][:_CELLS_QUOTED])
        raise ValueError(
            f"its row that starts with {names!r} may hold names or data. "
            "Give --header-row with that row's number, or 0 if there is no header."
        )
    return guess


def _guess_from_cells(sample: _Sample) -> Header:
    if len(sample.numeric_columns) == 0:
        first = _first_full_row(sample)
        if _count_categories(sample, first) > 1:
            return Header(row=None, data_start=first)
        return Header(row=first, data_start=first + 1)

    first_numbers = _first_row_of_numbers(sample)
    candidates = [row for row in range(first_numbers) if _could_be_header(sample, row)]
    if candidates:
        header = _best_candidate(sample, candidates)
        return Header(row=header, data_start=_row_after_units(sample, header, first_numbers))
    if _is_header_with_numbers(sample, first_numbers):
        return Header(row=first_numbers, data_start=first_numbers + 1)
    return Header(row=None, data_start=_row_after_titles(sample, first_numbers))


def _is_doubtful(sample: _Sample, header: int) -> bool:
    """A header is in doubt if it is a value of the only column of categories, or has numbers like the data's."""
    if len(sample.numeric_columns) == 0:
        return _count_categories(sample, header) == 1
    return may_be_data(sample.rows[header], sample.rows[header + 1 :])


def _count_categories(sample: _Sample, row: int) -> int:
    """Return how many columns of text repeat their values, if this row has one of those in each of them. Else 0."""
    cells = sample.rows[row]
    below = sample.rows[row + 1 :]
    others = [other for other in below if other != cells]
    shares_a_cell = any(cell and cell == other[position] for other in others for position, cell in enumerate(cells))
    is_seldom_repeated = len(others) > _ROWS_PER_REPEATED_HEADER * (len(below) - len(others))
    if len(cells) > 1 and is_seldom_repeated and not shares_a_cell:  # as a header is
        return 0

    count = 0
    for position, cell in enumerate(cells):
        column = [other[position] for other in below if other[position]]
        if cell in column:
            count += 1
        elif cell and len(set(column)) <= len(column) / 2:
            return 0
    return count


def _first_full_row(sample: _Sample) -> int:
    """In a table of text alone, the header is the first row that fills as many cells as the typical row."""
    return _first_true(sample.filled >= sample.typical_filled)


def _first_row_of_numbers(sample: _Sample) -> int:
    """Return the first row with a number in a numeric column, but for details above the header.

    A detail such as "Rows, 40" holds a number too. So the search starts at the fullest row that has only words in
    the numeric columns, provided that every row above that one is shorter.
    """
    only_words = sample.has_word & ~sample.has_number
    fullest = int(np.where(only_words, sample.filled, 0).argmax())
    all_above_are_shorter = (sample.filled[:fullest] < sample.filled[fullest]).all()
    start = fullest if all_above_are_shorter else 0
    return start + _first_true(sample.has_number[start:])


def _could_be_header(sample: _Sample, row: int) -> bool:
    """A header has a word in a numeric column. Unlike a title, it is over half full or names the last such column."""
    over_half_full = sample.filled[row] > sample.typical_filled / 2
    names_last_column = sample.rows[row][sample.numeric_columns[-1]] != ""
    return sample.has_word[row] and (over_half_full or names_last_column)


def _best_candidate(sample: _Sample, candidates: list[int]) -> int:
    """The header is the candidate with the most distinct cells.

    Of equals it is the first, as the later are units. In a narrow table it is the last, as the earlier are titles.
    """
    if sample.filled.max() <= _NARROW_TABLE:
        candidates = candidates[::-1]
    return max(candidates, key=lambda row: len(set(sample.rows[row]) - {""}))


def _row_after_units(sample: _Sample, header: int, first_numbers: int) -> int:
    """Return the row after the header and its units.

    A row above the first numbers holds units if it has a word in a numeric column, or no word at all, as with "-".
    A row with words in the other columns only is data whose numbers are missing.
    """
    between = range(header + 1, first_numbers)
    units = [row for row in between if sample.has_word[row] or not sample.has_word_anywhere[row]]
    return max(units, default=header) + 1


def _is_header_with_numbers(sample: _Sample, row: int) -> bool:
    """The first row of numbers is the header if its numbers are names, or could be and stand beside a word."""
    below = min(row + 1, len(sample.rows) - 1)
    if sample.has_word[row] and may_be_names(sample.rows[row]):
        return True
    return is_numeric_header(sample.rows[row], sample.rows[below])


def _row_after_titles(sample: _Sample, first_numbers: int) -> int:
    """Without a header, the data start at the first row that is not a title: one cell with a word in it."""
    for row in range(first_numbers):
        is_title = sample.filled[row] == 1 and sample.has_word_anywhere[row]
        if not is_title:
            return row
    return first_numbers


def _first_true(mask: np.ndarray) -> int:
    """Return the position of the first True, or 0 if there is none."""
    return int(mask.argmax())
