"""Parquet files."""

from pathlib import Path

from torch_mcde.tables.arrow import from_arrow
from torch_mcde.tables.limits import check_limit
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request


def read_parquet(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read a Parquet file."""
    import pyarrow.parquet  # only this format pays for the import

    with pyarrow.parquet.ParquetFile(path) as file:
        check_limit("columns", file.metadata.num_columns)
        check_limit("values", file.metadata.num_rows * file.metadata.num_columns)
        table = file.read()
    return from_arrow(table, notes)
