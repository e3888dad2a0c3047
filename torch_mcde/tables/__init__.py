"""Users' files as tensors, and scores as a file.

`read_table` works in two halves, which meet in a `RawTable` of named columns:

1. `formats/` turns a file into a `RawTable`. It has a module for each format, and a table from suffix to reader.
   For text files and workbooks, `layout/` finds the header and the rows of data.
2. `convert/` turns a `RawTable` into a `Table`: it gives each column a role, or follows a saved `Schema`.
   It knows nothing of files.

Both halves ask `cells.py` what a cell's text means, and `columns.py` for the same on whole columns. They tell
the user what they did by appending sentences to a list, `notes`. Their errors say "it" for the input, and
`read_table` puts the file's name in front.

For a backbone, `photographs`, `masks` and `texts` read what is no table of numbers, with the same parts.
`readings` adds to a table the series and the time of each row, which `times` and `dates` read.
"""

import importlib
from typing import TYPE_CHECKING

from torch_mcde.tables.table import ReadOptions, Table

if TYPE_CHECKING:
    from torch_mcde.tables.reader import read_table
    from torch_mcde.tables.scores import write_scores

__all__ = ["ReadOptions", "Table", "read_table", "write_scores"]

_HOMES = {"read_table": "torch_mcde.tables.reader", "write_scores": "torch_mcde.tables.scores"}


def __getattr__(name: str) -> object:
    """Import on first use, so that the command can list the `ReadOptions` before torch and pandas load."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
