"""What a cell's text means: a number in one of its spellings, a word, or nothing."""

import itertools
import math
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

FLAGS = dict.fromkeys(["true", "yes", "t", "y", "1"], 1.0) | dict.fromkeys(["false", "no", "f", "n", "0"], 0.0)
AMBIGUOUS = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"  # 1,234 and 1.234: a fraction, or thousands?

_MISSING = re.compile(r"-*|\?|n[./]?a|-?nan|nat|<na>|\(?null\)?|none|nil|missing|\\n|#n/a|#[a-z/0]+[!?]")
_PUNCTUATION = str.maketrans("−–—‘’“”", "---''\"\"")
_MONEY = "[$€£¥₹₩₽]"
_NUMBER = re.compile(
    rf"(?P<sign>[-+(]?) ?(?P<money>[A-Z]{{0,2}}{_MONEY}|USD|EUR|GBP|CHF)? ?(?P<late>[-+(]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]{0,400}[\d.])?)(?P<exponent>[eE][-+]?\d+)?"
    rf" ?(?P<unit>%|{_MONEY}|°?[^\W\d_]{{1,5}}(?:/[^\W\d_]{{1,3}})?|°)? ?(?P<end>[-)]?)"
)
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?"),
}
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}


def _plain(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_PUNCTUATION)


def word(text: str) -> str:
    """Return the form in which words are compared. It is empty for every spelling of a missing value."""
    text = " ".join(_plain(text).casefold().split()).rstrip(".")
    return "" if _MISSING.fullmatch(text) else text


def number(text: str, decimal: str = ".") -> tuple[float, str] | None:
    """Return a cell's value and unit. ``decimal`` decides only where both marks would make sense."""
    if not (match := _NUMBER.fullmatch(_plain(text))):
        return (0.0, text[0]) if re.fullmatch(f"{_MONEY} *-", text) else None  # the accountants' zero
    sign, unit = _SIGNS.get(match["sign"] + match["late"] + match["end"]), match["unit"] or ""
    for mark in (decimal, ".", ","):
        if sign and _DIGITS[mark].fullmatch(match["digits"]):
            value = sign * float(
                re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".") + (match["exponent"] or "")
            )
            return (value / 100, "") if unit == "%" else (value, (match["money"] or "") + unit)
    return None


def where(column: pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Return which cells of a text column match a regular expression, in any letter case."""
    return pc.match_substring_regex(column, pattern, ignore_case=True).to_numpy()


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return any column as text."""
    return column.cast(pa.string()).fill_null("")


def each(column: pa.ChunkedArray, function: Callable[[str], Any], dtype: type) -> np.ndarray:
    """Apply a function to every cell, at the cost of one call for each distinct text."""
    distinct = pc.unique(column := as_text(column))
    return np.array([function(text) for text in distinct.to_pylist()], dtype)[pc.index_in(column, distinct).to_numpy()]


def decimal_mark(column: pa.ChunkedArray) -> str | None:
    """Return the decimal mark that a column's own cells prove, if they prove one."""
    if column.type != pa.string():
        return None
    votes: list[str] = []
    for part in (column[:20], column):  # the first cells nearly always tell
        marked = part.filter(pc.or_(pc.match_substring(part, "."), pc.match_substring(part, ",")))
        matches = filter(None, (_NUMBER.fullmatch(_plain(text)) for text in marked[:1000].to_pylist()))
        fits = ([mark for mark in ".," if _DIGITS[mark].fullmatch(match["digits"])] for match in matches)
        if len(votes := list(itertools.islice((fit[0] for fit in fits if len(fit) == 1), 5))) == 5:
            break
    return max(".,", key=votes.count) if votes else None


def numbers(column: pa.ChunkedArray, decimal: str, unit: str = "") -> tuple[np.ndarray, np.ndarray]:
    """Return a column's values, NaN where it has none, and which cells hold something that is no number."""
    plain = column
    if column.type == pa.string():
        if decimal == ",":
            plain = pc.replace_substring(pc.replace_substring(column, ".", "_"), ",", ".")
        if pc.any(gaps := pc.is_in(plain, pa.array(["", "NA", "NULL"]))).as_py():
            plain = pc.if_else(gaps, None, plain)
    try:
        plain[:100].cast(pa.float64(), safe=False)  # a cast that fails is slow, so fail on a few cells
        values = plain.cast(pa.float64(), safe=False).to_numpy()
    except pa.ArrowInvalid:
        simple = where(plain.fill_null(""), r"^-?\d+(\.\d+)?(e[-+]?\d+)?$")
        values = np.zeros(len(column))
        values[simple] = plain.filter(simple).cast(pa.float64()).to_numpy()
        flags = FLAGS if np.isin(values, (0, 1)).all() else {}

        def read(text: str) -> float:
            if (found := number(text, decimal)) and found[1] in ("", unit):
                return found[0]
            return flags.get(word(text), math.inf) if word(text) else math.nan

        values[~simple] = each(column.filter(~simple), read, float)
    bad = np.isinf(values)
    return np.where(bad, np.nan, values), bad
