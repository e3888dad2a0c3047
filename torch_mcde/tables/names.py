"""The names of columns: giving them, and finding the column that a user or a schema means."""

import re
from collections import Counter
from collections.abc import Collection

from torch_mcde.tables.cells import to_word
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.raw import RawTable

_SPACING = re.compile(r"[\s_]|(?<=\w)-")  # a leading hyphen is a minus, and counts
_MOST_LISTED = 20


def numbered_names(count: int) -> list[str]:
    """Return the names of columns that have none of their own."""
    return [f"column {position}" for position in range(1, count + 1)]


def unique_names(names: list[str], notes: list[str]) -> list[str]:
    """Give a blank name its position, as in "unnamed 3", and a repeated name a number, as in "price (2)"."""
    unique: list[str] = []
    taken: set[str] = set()
    for position, given in enumerate(names, 1):
        name = " ".join(given.split()) or f"unnamed {position}"
        free = _first_free(name, taken)
        if free != name:
            notes.append(f"The name {name} is repeated, so column {position} is called {free}.")
        unique.append(free)
        taken.add(free)
    return unique


def _first_free(name: str, taken: set[str]) -> str:
    free = name
    repeat = 1
    while free in taken:
        repeat += 1
        free = f"{name} ({repeat})"
    return free


def match_names(wanted: list[str], names: Collection[str]) -> dict[str, str]:
    """Map each wanted name to one of `names`, and leave out those that have no match.

    A name matches itself. Of the names that are then left on the two sides, a pair matches if it differs in case
    and spacing alone, and no third name does so.

    Examples:
        >>> match_names(["order_id", "price"], ["Order ID", "cost"])
        {'order_id': 'Order ID'}
    """
    found = {name: name for name in wanted if name in names}
    if len(found) == len(wanted):
        return found

    wanted_keys = {name: _loose_key(name) for name in wanted if name not in found}
    spare_keys = {name: _loose_key(name) for name in names if name not in found}
    spare_by_key = {key: name for name, key in spare_keys.items()}
    uses = Counter([*wanted_keys.values(), *spare_keys.values()])
    for name, key in wanted_keys.items():
        if key in spare_by_key and uses[key] == 2:  # once on each side
            found[name] = spare_by_key[key]
    return found


def require_names(wanted: list[str], names: Collection[str], optional: Collection[str] = ()) -> dict[str, str]:
    """Match the names of fitted columns as `match_names` does, and refuse a table that lacks a `wanted` one."""
    found = match_names([*wanted, *optional], names)
    missing = [name for name in wanted if name not in found]
    if missing:
        raise Refusal(f"the table lacks the fitted column {listing(missing)}. It has: {listing(list(names))}.")
    return found


def _loose_key(name: str) -> str:
    return _SPACING.sub("", to_word(name) or name)


def find_column(name: str, raw: RawTable) -> str:
    """Return the column that a user means by a name, or by a position where there are no names."""
    name = str(name)  # a config may give a position as an integer
    if name.isdecimal() and not raw.has_names:
        name = f"column {name}"
    found = match_names([name], raw.columns)
    if not found:
        raise ValueError(f"it has no column {name!r}. Its columns are: {listing(list(raw.columns), _MOST_LISTED)}.")
    return found[name]
