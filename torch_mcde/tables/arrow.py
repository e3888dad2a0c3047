"""Typed Arrow data as the columns of a `RawTable`, whether or not it comes from a file."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.columns import as_text
from torch_mcde.tables.limits import check_limit
from torch_mcde.tables.names import unique_names
from torch_mcde.tables.raw import RawTable


def from_arrow(table: pa.Table, notes: list[str]) -> RawTable:
    """Return an Arrow table's columns. A struct's fields, and the items of equally long lists, become columns too."""
    table = table.flatten()
    names = unique_names(table.column_names, notes)
    columns: dict[str, pa.ChunkedArray] = {}
    for name, column in zip(names, table.columns, strict=True):
        try:
            columns |= _plain_columns(name, column)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            notes.append(f"Not used, as neither numbers, text nor lists of one length: {name}.")
    return RawTable(columns=columns, rows=np.arange(len(table)))


def as_numbers_or_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column as integers, floats, durations or trimmed text. Booleans and dates become text."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type) or pa.types.is_duration(column.type):
        return column
    if pa.types.is_dictionary(column.type):  # Arrow casts some of these only by way of their values
        column = pa.chunked_array(
            [chunk.dictionary.cast(pa.string()).take(chunk.indices) for chunk in column.chunks], pa.string()
        )
    if pa.types.is_decimal(column.type):
        if column.type.scale == 0:
            return as_text(column)  # these may be ids, with more digits than a float holds
        return column.cast(pa.string()).cast(pa.float64())
    return pc.utf8_trim_whitespace(as_text(column))


def _plain_columns(name: str, column: pa.ChunkedArray) -> dict[str, pa.ChunkedArray]:
    """Return a column by its name, or one of equally long lists, such as embeddings, as name[0], name[1] and so on."""
    if pa.types.is_nested(column.type):
        lengths = pc.unique(pc.list_value_length(column))
        if len(lengths) == 1:
            return _split_lists(name, column, length=lengths[0].as_py() or 0)
    return {name: as_numbers_or_text(column)}


def _split_lists(name: str, column: pa.ChunkedArray, length: int) -> dict[str, pa.ChunkedArray]:
    items = as_numbers_or_text(pc.list_flatten(column))
    check_limit("columns", length)
    check_limit("values", len(items))
    return {f"{name}[{index}]": items.take(np.arange(index, len(items), length)) for index in range(length)}
