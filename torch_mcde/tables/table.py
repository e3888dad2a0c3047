"""What the reader takes and gives, and its limits."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from torch import Tensor

SCHEMA_VERSION = 1
LIMITS = {"bytes": 4_000_000_000, "columns": 100_000, "values": 500_000_000}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file, where the guesses are wrong. The command has a flag for each field."""

    encoding: str | None = field(default=None, metadata={"help": "of a text file, such as cp1251 or shift_jis"})
    separator: str | None = field(default=None, metadata={"help": 'one character, "tab" or "space"'})
    decimal: str | None = field(default=None, metadata={"help": '"." or ",": settles numbers such as 1,234'})
    sheet: str | None = field(default=None, metadata={"help": "a workbook's sheet, or an array of .npz or .pt"})
    header_row: int | None = field(default=None, metadata={"help": "the row of names, from 1; 0 if there is none"})
    id_column: list[str] | None = field(default=None, metadata={"help": "a column to copy but not use (repeatable)"})
    feature_column: list[str] | None = field(default=None, metadata={"help": "a column to use anyway (repeatable)"})
    anomaly_value: list[str] | None = field(default=None, metadata={"help": "an anomaly's label (repeatable)"})

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'--decimal must be "." or "," (got {self.decimal!r}).')
        if self.header_row is not None and self.header_row < 0:
            raise ValueError(f"--header-row must be 0 or more (got {self.header_row}).")
        for name in ("id_column", "feature_column", "anomaly_value"):
            if isinstance(getattr(self, name), str):
                raise ValueError(f"{name} takes a list, such as [{getattr(self, name)!r}].")


@dataclass(frozen=True, kw_only=True)
class Table:
    """The numbers of a file, with what leads back to its rows and columns."""

    values: Tensor  #: (N, D), or (N, C, H, W) for images; always finite
    names: list[str]  #: one for each value of a row
    labels: Tensor | None  #: 1 marks an anomaly
    rows: list[int]  #: as a spreadsheet numbers them in text files and workbooks; from 0 elsewhere
    ids: dict[str, list[str]]  #: the columns that are carried along as text
    notes: list[str]  #: what was done with each column, and with each row that was not used
    schema: Any  #: plain data that makes ``read_table`` give another file the same features


@dataclass(kw_only=True)
class Frame:
    """A file's named columns, of trimmed text or of numbers, before any of them has a role."""

    columns: dict[str, pa.ChunkedArray]
    rows: np.ndarray
    named: bool = True  # False if the names are only positions
    label: str | None = None  # the label column, where the format itself marks one
    separator: str | None = None


def check_size(**sizes: int) -> None:
    """Refuse an input that is above one of the ``LIMITS``."""
    for name, size in sizes.items():
        if size > LIMITS[name]:
            raise ValueError(f"it has more than {LIMITS[name]:,} {name}, which is the limit. Use a part of it.")


def listing(items: Sequence[Any] | np.ndarray, most: int = 8) -> str:
    """Return the first few items as a phrase."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(str(item)[:60] for item in items[:most]) + more


def name_rows(rows: Sequence[int] | np.ndarray) -> str:
    """Return "row 3" or "rows 3, 8"."""
    return f"row{'s' * (len(rows) > 1)} {listing(rows, 5)}"
