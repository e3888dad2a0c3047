"""The columns of a pandas, Polars or Arrow table, as Arrow's. Polars is never imported."""

from collections import Counter
from typing import Any

import pandas as pd
import pyarrow as pa

from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.phrases import listing


def column_names(data: Any) -> list[str]:
    """Return a frame's names as text, or refuse those that are repeated."""
    if isinstance(data, pd.DataFrame):
        names = [str(name) for name in data.columns]
    elif isinstance(data, pa.Table | pa.RecordBatch):
        index = _index_columns(data.schema)
        names = [name for name in data.schema.names if name not in index]
    elif hasattr(data, "to_arrow") and hasattr(data, "columns"):  # Polars
        names = list(data.columns)
    else:
        raise Refusal(f"a {type(data).__name__} is not a table of pandas, Polars or Arrow that is held in memory.")

    if not names:
        raise Refusal("the table has no columns.")
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise Refusal(f"more than one column is called {listing(repeated)}. Give each column a name of its own.")
    return names


def _index_columns(schema: pa.Schema) -> list[str]:
    """Return the columns in which Arrow keeps an unnamed index of pandas."""
    stored = (schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in stored if isinstance(name, str) and name.startswith("__index_level_")]


def arrow_columns(data: Any, names: list[str]) -> dict[str, pa.ChunkedArray]:
    """Return these columns of a frame, in this order. A categorical one has a dictionary type."""
    if isinstance(data, pd.DataFrame):
        series = {str(name): column for name, column in data.items()}
        arrays = {name: _from_pandas(name, series[name]) for name in names}
    else:
        table = data.select(names)
        if not isinstance(table, pa.Table | pa.RecordBatch):
            _refuse_polars_objects(table)
            table = table.to_arrow()
        arrays = dict(zip(names, table.columns, strict=True))
    return {name: _plain_column(name, array) for name, array in arrays.items()}


def _refuse_polars_objects(frame: Any) -> None:
    """Polars would hand over the addresses of Python objects."""
    for name, dtype in frame.schema.items():
        if dtype.is_object():
            raise _unusable(name, "Python objects")


def _from_pandas(name: str, column: pd.Series) -> pa.Array | pa.ChunkedArray:
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        categories = _plain_column(name, _from_pandas(name, pd.Series(column.cat.categories)))
        return pa.DictionaryArray.from_arrays(codes, categories.cast(pa.string()).combine_chunks(), mask=codes < 0)
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.IntervalDtype):
        return _cells_as_text(name, column)
    if column.dtype.kind == "c":
        raise _unusable(name, "complex numbers")
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):  # cells of several types, or of one that Arrow lacks
        pass
    if column.dtype.kind in "fiu":
        return pa.array(column.to_numpy(float))
    return _cells_as_text(name, column)


def _cells_as_text(name: str, column: pd.Series) -> pa.Array:
    if any(pd.api.types.is_list_like(cell) for cell in column):
        raise _unusable(name, "nested values")
    return pa.array([None if pd.isna(cell) else str(cell) for cell in column], pa.string())


def _plain_column(name: str, array: pa.Array | pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column in a type that Arrow can compute with, or refuse it."""
    column = array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    if pa.types.is_nested(column.type):
        raise _unusable(name, f"nested values ({column.type})")
    if column.type == pa.float16():
        return column.cast(pa.float32())
    if isinstance(column.type, pa.BaseExtensionType):  # such as UUIDs, or the periods of pandas
        return pa.chunked_array([_cells_as_text(name, column.to_pandas())])
    if pa.types.is_binary(column.type) or pa.types.is_large_binary(column.type):
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            raise _unusable(name, "bytes that are not text") from None
    return column


def _unusable(name: str, content: str) -> Refusal:
    return Refusal(f"column {name!r} holds {content}. Drop the column, or split it into columns of single values.")
