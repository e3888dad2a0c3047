"""Parquet files."""

from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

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
        _check_unpacked_size(path, file.metadata)
        table = file.read()
    return from_arrow(table, notes)


def _check_unpacked_size(path: Path, metadata: Any) -> None:
    """The footer counts the items of lists and the unpacked bytes, but a repeated text only once."""
    import pyarrow.parquet

    groups = range(metadata.num_row_groups)
    chunks = [(group, metadata.row_group(group).column(at)) for group in groups for at in range(metadata.num_columns)]
    check_limit("values", sum(chunk.num_values for _, chunk in chunks))
    size = sum(chunk.total_uncompressed_size for _, chunk in chunks if chunk.physical_type == "BYTE_ARRAY")
    check_limit("bytes", size)

    coded = [(group, chunk) for group, chunk in chunks if _has_coded_text(chunk)]
    names = [chunk.path_in_schema for _, chunk in coded]
    with pyarrow.parquet.ParquetFile(path, metadata=metadata, read_dictionary=names) as file:
        for group, chunk in coded:
            columns = file.read_row_group(group, [chunk.path_in_schema]).columns
            size += sum(_decoded_bytes(part) for column in columns for part in column.chunks)
            size -= chunk.total_uncompressed_size
            check_limit("bytes", size)


def _has_coded_text(chunk: Any) -> bool:
    """Tell whether Arrow can read a part of a column as a dictionary of texts and their codes."""
    has_deltas = any(encoding.startswith("DELTA") for encoding in chunk.encodings)
    return chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page and not has_deltas


def _decoded_bytes(values: pa.Array) -> int:
    if pa.types.is_dictionary(values.type):
        return pc.sum(pc.binary_length(values.dictionary).take(values.indices)).as_py() or 0
    if pa.types.is_struct(values.type):
        return sum(map(_decoded_bytes, values.flatten()))
    return _decoded_bytes(values.values) if hasattr(values, "values") else values.nbytes  # the items of lists
