"""Large numbers that are cut short, such as 1.2k and $3M, and how to tell their letters from units."""

import re
from dataclasses import dataclass

import numpy as np

from torch_mcde.tables.cells import Number, is_currency, parse_number
from torch_mcde.tables.convert.name_hints import suggests_units

_POWERS = {
    **dict.fromkeys(["k", "K", "thousand"], 3),
    **dict.fromkeys(["m", "M", "mn", "MM", "Mio", "million"], 6),
    **dict.fromkeys(["b", "B", "bn", "billion"], 9),
    **dict.fromkeys(["T", "tn", "trillion"], 12),
}
_NEVER_UNITS = {"k", "mn", "Mio", "bn", "thousand", "million", "billion", "trillion"}
_SELDOM_UNITS = {"K", "M"}  # kelvins, and molar or metres
_SUFFIX = re.compile(rf"(?<=\d)(?P<space> ?)(?P<suffix>{'|'.join(_POWERS)})\b")

_KELVINS = (200, 400)  # the temperatures of weather and of most machines
_LONE_CELL_REACH = 100  # a single such cell is a slip if it is so many times the largest of the others


@dataclass(frozen=True)
class Abbreviation:
    """A cell such as $1.2k: the number without its suffix, the suffix, and whether a space sets it off."""

    number: Number
    suffix: str
    is_spaced: bool

    @property
    def value(self) -> float:
        """The number written out. Moving the decimal point keeps 1.1k at exactly 1100."""
        return float(f"{self.number.value:.15f}e{_POWERS[self.suffix]}")


def parse_abbreviation(text: str, decimal: str = ".") -> Abbreviation | None:
    """Return the parts of a cell that may be an abbreviated number or amount of money, or None."""
    match = _SUFFIX.search(text)
    if not match:
        return None
    number = parse_number(text[: match.start()] + text[match.end() :], decimal)
    if number is None or not _is_plain_or_money(number.unit):
        return None
    return Abbreviation(number, match["suffix"], is_spaced=bool(match["space"]))


def are_abbreviations(name: str, cells: list[Abbreviation], others: np.ndarray) -> bool:
    """Tell whether a column's suffixes stand for powers of ten. `others` are its numbers that have none."""
    if not cells:
        return False
    if len(cells) == 1 and len(others) > 0 and abs(cells[0].value) > _LONE_CELL_REACH * np.abs(others).max():
        return False
    if all(cell.number.unit for cell in cells):  # money has no other unit
        return True

    suffixes = {cell.suffix for cell in cells}
    if suffixes == {"k", "m"} and len(others) == 0:  # such as races of 800m and 5k
        return False
    if suffixes & _NEVER_UNITS:
        return True
    if not suffixes & _SELDOM_UNITS:
        return False
    return len({_POWERS[suffix] for suffix in suffixes}) > 1 or not _are_units(name, cells)


def _are_units(name: str, cells: list[Abbreviation]) -> bool:
    """K or M alone is a unit under a name like temperature, after a space, or where it fits kelvins."""
    coldest, hottest = _KELVINS
    fits_kelvins = all(cell.suffix == "K" and coldest <= cell.number.value <= hottest for cell in cells)
    return suggests_units(name) or fits_kelvins or all(cell.is_spaced for cell in cells)


def _is_plain_or_money(unit: str) -> bool:
    return unit in ("", "USD", "EUR", "GBP", "CHF") or is_currency(unit)
