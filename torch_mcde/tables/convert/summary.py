"""The notes that say what became of each column."""

from torch_mcde.tables.phrases import listing

NUMBERS = "Numbers"
NUMBERS_WITH_COMMA = "Numbers with a decimal comma"

_MOST_NUMBERS_LISTED = 12  # there may be thousands, and nothing was guessed about them
_MOST_OTHERS_LISTED = 200


class Summary:
    """Columns under headings, such as "Not used, as empty". The headings keep the order of their first use."""

    def __init__(self) -> None:
        self._columns: dict[str, list[str]] = {}

    def add(self, heading: str, *columns: str) -> None:
        """List columns under a heading. With none, the heading only takes its place in the order."""
        self._columns.setdefault(heading, []).extend(columns)

    def leave_out(self, columns: tuple[str, ...]) -> None:
        """Take columns off all lists, where another note says what became of them."""
        for listed in self._columns.values():
            listed[:] = [name for name in listed if name not in columns]

    def sentences(self) -> list[str]:
        """Return a sentence for each heading that has columns."""
        sentences = []
        for heading, columns in self._columns.items():
            most = _MOST_NUMBERS_LISTED if heading in (NUMBERS, NUMBERS_WITH_COMMA) else _MOST_OTHERS_LISTED
            if columns:
                sentences.append(f"{heading}: {listing(columns, most)}.")
        return sentences
