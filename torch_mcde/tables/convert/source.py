"""A column, with what is known of how it is written."""

from dataclasses import dataclass

import pyarrow as pa


@dataclass(frozen=True)
class Source:
    """One column of a `RawTable`.

    Attributes:
        name: Its name in this table.
        column: Its cells.
        decimal: Its decimal mark.
        bare_percent: That of `ReadOptions`.
    """

    name: str
    column: pa.ChunkedArray
    decimal: str
    bare_percent: str | None
