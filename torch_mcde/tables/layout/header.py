"""Which row holds the columns' names, and where the data start.

The evidence is in the columns of numbers: a header has words where the rows below it have numbers.
"""

from dataclasses import dataclass

import numpy as np

from torch_mcde.tables.cells import is_number, to_word
from torch_mcde.tables.layout.grid import Grid
from torch_mcde.tables.layout.numeric_header import is_numeric_header

# The sample that the guess looks at: about so many cells, within these bounds on its rows.
_SAMPLE_CELLS = 20_000
_FEWEST_SAMPLE_ROWS = 8
_MOST_SAMPLE_ROWS = 200

_NARROW_TABLE = 2  # with so few columns, a title fills as many cells as the header


@dataclass(frozen=True)
class Header:
    """Where a table starts.

    Attributes:
        row: The row of names, or None if there is none.
        data_start: The first row that may hold data. Rows of units can lie between the two.
    """

    row: int | None
    data_start: int


def locate_header(grid: Grid, header_row: int | None, notes: list[str]) -> Header:
    """Return the header that the user gave, counted from 1 and with 0 for none, or else guess it."""
    if header_row == 0:
        return Header(row=None, data_start=0)
    if header_row is not None:
        return Header(row=header_row - 1, data_start=header_row)

    size = np.clip(_SAMPLE_CELLS // len(grid.columns), _FEWEST_SAMPLE_ROWS, _MOST_SAMPLE_ROWS)
    sampled_rows = np.flatnonzero(grid.filled)[:size]
    guess = guess_header([grid.cells(row) for row in sampled_rows])

    # The guess counts filled rows only, and the grid counts all.
    data_start = 0
    if guess.data_start > 0:
        data_start = sampled_rows[guess.data_start - 1] + 1
    if guess.row is None:
        notes.append("No header was found, so the columns are numbered. If there is one, give --header-row.")
        return Header(row=None, data_start=data_start)
    return Header(row=sampled_rows[guess.row], data_start=data_start)


class _Sample:
    """The first filled rows of a grid, and what kinds of cell each of them has.

    Attributes:
        rows: The cells.
        numeric_columns: The positions of the columns with more numbers than words in the sample's lower half.
        filled: For each row, how many cells are not empty.
        typical_filled: The median of `filled`.
        has_number: For each row, whether it has a number in a numeric column.
        has_word: For each row, whether it has a word in a numeric column.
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


def guess_header(rows: list[list[str]]) -> Header:
    """Find the header among the first filled rows of a grid.

    Examples:
        >>> guess_header([["Orders", ""], ["id", "mass"], ["A", "1.5"], ["B", "2"], ["C", "4"]])
        Header(row=1, data_start=2)
    """
    sample = _Sample(rows)
    if len(sample.numeric_columns) == 0:
        header = _first_full_row(sample)
        return Header(row=header, data_start=header + 1)

    first_numbers = _first_row_of_numbers(sample)
    candidates = [row for row in range(first_numbers) if _could_be_header(sample, row)]
    if candidates:
        header = _best_candidate(sample, candidates)
        return Header(row=header, data_start=_row_after_units(sample, header, first_numbers))
    if _is_header_with_numbers(sample, first_numbers):
        return Header(row=first_numbers, data_start=first_numbers + 1)
    return Header(row=None, data_start=_row_after_titles(sample, first_numbers))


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
    """The first row of numbers is the header if it has a word in a numeric column too, or its numbers are names."""
    below = min(row + 1, len(sample.rows) - 1)
    return sample.has_word[row] or is_numeric_header(sample.rows[row], sample.rows[below])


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
