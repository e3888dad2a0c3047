"""The column that a table's rows may be ordered by, so that the summary can point to `--time`."""

from torch_mcde.tables.cells import to_word
from torch_mcde.tables.convert.ids_and_dates import are_dates
from torch_mcde.tables.convert.name_hints import suggests_dates
from torch_mcde.tables.table import Table

_SAMPLE_CELLS = 200
_NAMES = {"time", "t", "ts", "epoch", "unix time", "time s"}


def clock_column(table: Table) -> str | None:
    """Return the first column of dates that is not scored, or one that is named like a time and never falls."""
    if table.schema is None or "image" in table.schema:
        return None
    for name, cells in table.ids.items():
        sample = cells[:: max(1, len(cells) // _SAMPLE_CELLS)]
        if len(set(sample)) > 1 and (are_dates(sample) or _is_named_like_time(name)):
            return name
    for column, name in enumerate(table.names):
        if _is_named_like_time(name) and bool((table.values[:, column].diff() >= 0).all()):
            return name
    return None


def _is_named_like_time(name: str) -> bool:
    return suggests_dates(name) or to_word(name).replace("_", " ") in _NAMES
