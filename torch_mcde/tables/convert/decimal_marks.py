"""Whether 1,234 is a fraction or thousands, column by column."""

from torch_mcde.tables.cells import AMBIGUOUS_NUMBER, parse_number
from torch_mcde.tables.columns import decimal_mark, is_text, matches
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.raw import RawTable


class DecimalMarks:
    """The decimal mark of each column.

    It is the one that the user gave, or else the one that the column's own cells prove, or else the one on which
    the other columns agree, or else the point.
    """

    def __init__(self, raw: RawTable, given: str | None) -> None:
        self._raw = raw
        self._own = {name: given or decimal_mark(column) for name, column in raw.columns.items()}
        proven = set(self._own.values()) - {None}
        self._shared = proven.pop() if len(proven) == 1 else None

    def of(self, name: str) -> str:
        """Return a column's decimal mark."""
        return self._own[name] or self._shared or "."

    def check_ambiguous(self, name: str, notes: list[str]) -> None:
        """Deal with the first number like 1,234 in a column that proves no mark of its own.

        It is refused if nothing else in the table tells. It gets a note if it is read as thousands.
        """
        column = self._raw.columns[name]
        if self._own[name] or not is_text(column):
            return
        ambiguous = matches(column, AMBIGUOUS_NUMBER)
        if not ambiguous.any():
            return
        first = int(ambiguous.argmax())
        text = column[first].as_py()
        number = parse_number(text, self.of(name))
        if number is None:
            return

        if not self._shared and not _separator_implies_point(self._raw.separator, text):
            raise Refusal(
                f"{text!r} in row {self._raw.rows[first]} of {name} may be a fraction or thousands.",
                in_file="Give --decimal . or --decimal , to name the decimal mark.",
                in_frame="Convert the column to numbers.",
            )
        read_as_thousands = self.of(name) not in text
        if read_as_thousands:
            notes.append(f"{name}: {text} was read as {number.value:g}. If that is wrong, give --decimal.")


def _separator_implies_point(separator: str | None, text: str) -> bool:
    """A comma-separated file has a decimal point, and so has 1.234 anywhere but between semicolons."""
    if separator == ",":
        return True
    return separator != ";" and "," not in text
