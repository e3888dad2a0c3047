"""Lists and rows as notes and errors spell them."""

from collections.abc import Sequence

import numpy as np

_ITEM_LENGTH = 60
_EXCERPT_LENGTH = 40
_MOST_ROWS = 5


def listing(items: Sequence[object] | np.ndarray, most: int = 8) -> str:
    """Return the first few items as a phrase, such as "a, b and 3 more"."""
    phrase = ", ".join(str(item)[:_ITEM_LENGTH] for item in items[:most])
    if len(items) > most:
        phrase += f" and {len(items) - most:,} more"
    return phrase


def name_rows(rows: np.ndarray, example: str | None = None) -> str:
    """Return "row 3" or "rows 3, 8", and in brackets the start of `example`, which is text from the first of them."""
    noun = "rows" if len(rows) > 1 else "row"
    phrase = f"{noun} {listing(rows, _MOST_ROWS)}"
    if example is not None:
        phrase += f" ({example[:_EXCERPT_LENGTH]!r})"
    return phrase
