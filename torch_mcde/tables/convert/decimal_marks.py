"""Whether 1,234 is a fraction or thousands, column by column."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import AMBIGUOUS_NUMBER, is_number, parse_number, proven_mark
from torch_mcde.tables.columns import decimal_mark, is_text, map_cells, matches, parse_numbers, typical_size
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.schema import NumberFeature

_OTHER_MARK = {".": ",", ",": "."}
_USUAL_MARK = {",": ".", ";": ","}  # by separator
_CELLS_PER_SLIP = 20  # the other mark is a slip of the finger in one cell of so many
_SIZE_REACH = 10  # numbers fit the fitted ones within this factor; the two readings are 1,000 apart


class DecimalMarks:
    """The decimal mark of each column.

    It is the one that the user gave, or else the one that the column's own cells prove, or else the one on which
    the other columns agree, or else the one that a schema saved, or else the point.
    """

    def __init__(self, raw: RawTable, given: str | None) -> None:
        self._raw = raw
        self._given = given
        self._own = {name: given or decimal_mark(column) for name, column in raw.columns.items()}
        proven = set(self._own.values()) - {None}
        self._shared = proven.pop() if len(proven) == 1 else None

    def of(self, name: str) -> str:
        """Return a column's decimal mark."""
        return self.known(name) or "."

    def known(self, name: str) -> str | None:
        """Return the mark of a column of text, if more than a default speaks for it."""
        if not is_text(self._raw.columns[name]):
            return None
        return self._own[name] or self._shared

    def recall(self, name: str, feature: NumberFeature) -> None:
        """Give a column the mark that it had in the fit, if this table shows none.

        Where the separator speaks for the other mark, the size of the fitted numbers must decide.
        """
        saved = feature.get("decimal")
        column = self._raw.columns[name]
        if saved is None or self.known(name) or not is_text(column):
            return
        ambiguous = matches(column, AMBIGUOUS_NUMBER)
        if not ambiguous.any():
            return

        has_separator = len(self._raw.columns) > 1
        if not has_separator or _USUAL_MARK.get(self._raw.separator or "", saved) == saved:
            self._own[name] = saved
            return
        for mark in _OTHER_MARK:
            if _fits_size(column.filter(ambiguous), mark, feature):
                self._own[name] = mark
                return
        raise self._refusal(name, ambiguous)

    def check_ambiguous(self, name: str, notes: list[str]) -> None:
        """Deal with the numbers like 1,234 in a column that proves no mark of its own, or both.

        They are refused if nothing else in the table tells. They get a note if they are read as thousands.
        """
        column = self._raw.columns[name]
        if self._given or not is_text(column):
            return
        if self._own[name]:
            self._check_one_mark(name)
            return
        ambiguous = _ambiguous_cells(column)
        if not ambiguous.any():
            return

        text = column[int(ambiguous.argmax())].as_py()
        if not self._shared and not _separator_implies_point(self._raw.separator, text):
            raise self._refusal(name, ambiguous)
        read_as_thousands = self.of(name) not in text
        number = parse_number(text, self.of(name))
        if read_as_thousands and number:
            notes.append(f"{name}: {text} was read as {number.value:g}. If that is wrong, give --decimal.")

    def _check_one_mark(self, name: str) -> None:
        """In a column that proves both marks, a number like 1,234 may have either."""
        column = self._raw.columns[name]
        other = _OTHER_MARK[self.of(name)]
        has_other = pc.match_substring(column, other).to_numpy()
        if not has_other.any():
            return
        ambiguous = _ambiguous_cells(column)
        if not ambiguous.any():
            return
        proofs = map_cells(column.filter(has_other), lambda text: proven_mark(text) == other, bool).sum()
        if proofs > 0 and (ambiguous & has_other).any():
            raise self._refusal(name, ambiguous & has_other)
        if proofs > len(column) / _CELLS_PER_SLIP:
            raise self._refusal(name, ambiguous)

    def _refusal(self, name: str, ambiguous: np.ndarray) -> Refusal:
        first = int(ambiguous.argmax())
        text = self._raw.columns[name][first].as_py()
        return Refusal(
            f"{text!r} in row {self._raw.rows[first]} of {name} may be a fraction or thousands.",
            in_file="Give --decimal . or --decimal , to name the decimal mark.",
            in_frame="Convert the column to numbers.",
        )


def _ambiguous_cells(column: pa.ChunkedArray) -> np.ndarray:
    """Return which cells are numbers like 1,234. Text such as "about 1,234" is none."""
    ambiguous = matches(column, AMBIGUOUS_NUMBER)
    places = np.flatnonzero(ambiguous)
    unusual = places[matches(column.take(places), r"[^\d.,-]")]
    ambiguous[unusual] = map_cells(column.take(unusual), is_number, bool)
    return ambiguous


def _fits_size(cells: pa.ChunkedArray, mark: str, feature: NumberFeature) -> bool:
    size = typical_size(parse_numbers(cells, mark, feature.get("unit", "")).values)
    fitted = feature.get("size", 0)
    return fitted / _SIZE_REACH < size < fitted * _SIZE_REACH


def _separator_implies_point(separator: str | None, text: str) -> bool:
    """A comma-separated file has a decimal point, and so has 1.234 anywhere but between semicolons."""
    if separator == ",":
        return True
    return separator != ";" and "," not in text
