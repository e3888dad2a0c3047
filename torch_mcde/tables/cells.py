"""What one cell's text means: a number in one of its spellings, a word, or nothing."""

import re
import unicodedata
from typing import NamedTuple

YES_OR_NO = {
    **dict.fromkeys(["true", "yes", "t", "y", "1"], 1.0),
    **dict.fromkeys(["false", "no", "f", "n", "0"], 0.0),
}
AMBIGUOUS_NUMBER = r"^\D*[1-9]\d{0,2}[.,]\d{3}\D*$"  # 1,234 and 1.234: a fraction, or thousands?

_MISSING = re.compile(
    r"-*|\?|n[./]?a|-?nan|nat|<na>|\(?null\)?|none|nil|missing|\\n"
    r"|#n/a|#[a-z/0]+[!?]"  # a spreadsheet's errors, such as #DIV/0!
)
_PLAIN_PUNCTUATION = str.maketrans("−–—‘’“”", "---''\"\"")

_CURRENCY = "[$€£¥₹₩₽]"
_LETTER = r"[^\W\d_]"
_NUMBER = re.compile(
    r"(?P<first_sign>[-+(]?) ?"
    rf"(?P<currency>[A-Z]{{0,2}}{_CURRENCY}|USD|EUR|GBP|CHF)? ?"
    r"(?P<second_sign>[-+(]?)"  # as in $-5
    r"(?P<digits>[.,]?\d(?:[\d.,' ]{0,400}[\d.])?)"  # with any marks; the bound keeps a long cell from being slow
    r"(?P<exponent>[eE][-+]?\d+)? ?"
    rf"(?P<unit>%|{_CURRENCY}|°?{_LETTER}{{1,5}}(?:/{_LETTER}{{1,3}})?|°)? ?"  # as in kg, °C or km/h
    r"(?P<last_sign>[-)]?)"  # as in 5- or (5)
)
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}
_ACCOUNTING_ZERO = re.compile(f"{_CURRENCY} *-")

# By decimal mark: the ways to group the digits, and everything that is neither a digit nor that mark.
_GROUPINGS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([, ']\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),  # 1,234.5 or India's 1,23,456
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([. ']\d{3})+)(,\d*)?"),  # 1.234,5
}
_THOUSANDS_MARKS = {".": re.compile(r"[^\d.]"), ",": re.compile(r"[^\d,]")}


class Number(NamedTuple):
    """A cell's value, and its unit or currency, which is often empty."""

    value: float
    unit: str


def to_word(text: str) -> str:
    """Return the form in which texts are compared: case, spacing and a final full stop do not count.

    It is empty for every spelling of a missing value.

    Examples:
        >>> to_word(" New  York.")
        'new york'
        >>> to_word("N/A")
        ''
    """
    word = fold(text)
    if _MISSING.fullmatch(word):
        return ""
    return word


def fold(text: str) -> str:
    """Return a text in lower case, with single spaces and no final full stop."""
    return " ".join(_plain(text).casefold().split()).rstrip(".")


def parse_number(text: str, decimal: str = ".") -> Number | None:
    """Return the number in a cell, or None. `decimal` decides only where both marks would make sense.

    Examples:
        >>> parse_number("(1.234,5 kg)")
        Number(value=-1234.5, unit='kg')
        >>> parse_number("5%")
        Number(value=0.05, unit='')
    """
    match = _NUMBER.fullmatch(_plain(text))
    if not match:
        if _ACCOUNTING_ZERO.fullmatch(text):
            return Number(0.0, text[0])
        return None

    sign = _SIGNS.get(match["first_sign"] + match["second_sign"] + match["last_sign"])
    digits = _with_decimal_point(match["digits"], decimal)
    if sign is None or digits is None:
        return None

    value = sign * float(digits + (match["exponent"] or ""))
    if match["unit"] == "%":
        return Number(value / 100, "")
    return Number(value, (match["currency"] or "") + (match["unit"] or ""))


def is_number(text: str) -> bool:
    """Tell whether a cell holds a number, with either decimal mark and any unit."""
    return parse_number(text) is not None


def is_currency(unit: str) -> bool:
    """Tell whether a unit is a currency's sign, such as $ or R$."""
    return re.fullmatch(f"[A-Z]{{0,2}}{_CURRENCY}", unit) is not None


def proven_mark(text: str) -> str | None:
    """Return the decimal mark of a number that makes sense with only one: "," for 2,5, but None for 1,234."""
    match = _NUMBER.fullmatch(_plain(text))
    if not match:
        return None
    marks = [mark for mark, grouping in _GROUPINGS.items() if grouping.fullmatch(match["digits"])]
    return marks[0] if len(marks) == 1 else None


def _with_decimal_point(digits: str, preferred_mark: str) -> str | None:
    """Return digits as `float` takes them, or None if their grouping fits neither decimal mark."""
    for mark in (preferred_mark, ".", ","):
        if _GROUPINGS[mark].fullmatch(digits):
            return _THOUSANDS_MARKS[mark].sub("", digits).replace(",", ".")
    return None


def _plain(text: str) -> str:
    """Replace typeset dashes and quotes, wide digits and the like by their ordinary forms."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).translate(_PLAIN_PUNCTUATION)
