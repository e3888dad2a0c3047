"""What the formats share that hold several sheets or arrays in a zip archive."""

import zipfile
from pathlib import Path

from torch_mcde.tables.cells import to_word
from torch_mcde.tables.limits import check_limit
from torch_mcde.tables.phrases import listing


def check_unpacked_size(path: Path) -> None:
    """Refuse a zip archive that would be too large once it is unpacked."""
    with zipfile.ZipFile(path) as archive:
        check_limit("bytes", sum(member.file_size for member in archive.infolist()))


def choose_part(names: list[str], *, likely: list[str], wanted: str | None, kind: str, notes: list[str]) -> str:
    """Return the sheet or array that was asked for, or else the only likely one.

    Args:
        names: All that the file holds.
        likely: Those that look as if they held the data.
        wanted: The user's choice, in any letter case.
        kind: "sheet" or "array", for the messages.
        notes: Gains a sentence if there was a choice.
    """
    if wanted is None:
        candidates = likely
        problem = f"it is not clear which {kind} holds the data"
    else:
        candidates = _named(wanted, names)
        problem = f"it has no {kind} {wanted!r}"
    if len(candidates) != 1:
        raise ValueError(f"{problem}. Give --sheet with one of: {listing(names)}.")

    chosen = candidates[0]
    if len(names) > 1:
        notes.append(f"Of the {kind}s {listing(names)}, the data are {chosen}. --sheet chooses another.")
    return chosen


def _named(wanted: str, names: list[str]) -> list[str]:
    if wanted in names:
        return [wanted]
    return [name for name in names if to_word(name) == to_word(wanted)]
