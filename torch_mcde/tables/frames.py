"""The way in for the tables of pandas, Polars and Arrow."""

import dataclasses
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from torch_mcde.tables.arrow import as_numbers_or_text
from torch_mcde.tables.convert import to_table
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.frame_columns import arrow_columns, column_names
from torch_mcde.tables.names import require_names
from torch_mcde.tables.phrases import name_rows
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request
from torch_mcde.tables.schema import Precision, Schema, check_version
from torch_mcde.tables.table import ReadOptions, Table

Frame = Any  # a DataFrame of pandas or Polars, or a Table or RecordBatch of Arrow


def read_frame(
    data: Frame, schema: Schema | None = None, *, label: str | None = None, options: ReadOptions | None = None
) -> Table:
    """Turn a data frame into features, as `read_table` does a file. Every row is kept, and an index is ignored.

    A frame of numbers alone is like an array: each column is a feature, and keeps its exact values. In any other,
    the columns get their roles as in a file. A categorical type always gives categories, and a duration seconds.

    Args:
        data: A frame of N rows.
        schema: That of an earlier table. The columns are then found by name, and others are ignored.
        label: The column that marks anomalies. It never becomes a feature.
        options: What overrules the guesses about the columns.

    Returns:
        A table whose `values` have the shape `(N, D)`. Its `schema["ids"]` names the columns that are not used.

    Raises:
        ValueError: A column is missing, repeated, nested or ambiguous, or has an infinite value.

    Examples:
        >>> import pandas as pd
        >>> table = read_frame(pd.DataFrame({"site": pd.Categorical([7, 9, 7]), "mass": [1.5, None, 2.5]}))
        >>> table.names
        ['site=7', 'site=9', 'mass']
        >>> table.values.tolist()
        [[1.0, 0.0, 1.5], [0.0, 1.0, 2.0], [1.0, 0.0, 2.5]]
    """
    try:
        raw = _raw_table(arrow_columns(data, _columns_to_read(column_names(data), schema, label)))
        return to_table(raw, Request(label=label, schema=schema, options=options or ReadOptions()), notes=[])
    except Refusal as refusal:
        raise ValueError(f"Cannot read the data frame: {refusal.for_frame}") from None


def raw_frame(data: Frame) -> RawTable:
    """Return all columns of a data frame, with no roles yet."""
    return _raw_table(arrow_columns(data, column_names(data)))


def read_numbers(data: Frame, names: list[str] | None = None, *, allows_gaps: bool = False) -> tuple[Tensor, list[str]]:
    """Return the exact values of a data frame that holds only numbers or booleans, with no gaps.

    Args:
        data: A frame of N rows.
        names: The D columns to read, in this order. By default, all.
        allows_gaps: Give NaN for a gap, in place of the error.

    Returns:
        The values, `(N, D)`, and the columns' names. They are float32 if all columns are, and else float64.

    Raises:
        ValueError: A column is missing, or holds anything but finite numbers.

    Examples:
        >>> import pandas as pd
        >>> values, names = read_numbers(pd.DataFrame({"a": [1, 2], "b": [0.5, 4]}), ["b", "a"])
        >>> values.tolist()
        [[0.5, 1.0], [4.0, 2.0]]
    """
    try:
        present = column_names(data)
        wanted = present if names is None else list(names)
        found = require_names(wanted, present)
        columns = arrow_columns(data, [found[name] for name in wanted])
        numbers = [_finite_numbers(name, column, allows_gaps) for name, column in columns.items()]
    except Refusal as refusal:
        raise ValueError(f"Cannot read the data frame: {refusal.for_frame}") from None
    values = np.stack(numbers, axis=1, dtype=_exact_precision(columns))
    return torch.from_numpy(values), wanted


def _columns_to_read(present: list[str], schema: Schema | None, label: str | None) -> list[str]:
    """Return all columns, or the label and those that a schema knows."""
    if schema is None:
        return present
    check_version(schema)
    if "image" in schema:
        raise Refusal("the fit was on images, not on a table.")
    features = [feature["name"] for feature in schema["features"]]
    wanted = features if label is None else [*features, label]
    return list(require_names(wanted, present, optional=schema["ids"]).values())


def _raw_table(columns: dict[str, pa.ChunkedArray]) -> RawTable:
    for name, column in columns.items():
        if pa.types.is_floating(column.type):
            _refuse_infinity(name, column.to_numpy())
    raw = RawTable(
        columns={name: as_numbers_or_text(column) for name, column in columns.items()},
        rows=np.arange(len(next(iter(columns.values())))),
        categorical={name for name, column in columns.items() if pa.types.is_dictionary(column.type)},
        is_frame=True,
    )
    if all(_is_numeric(column.type) for column in columns.values()):
        return dataclasses.replace(raw, all_features=True, exact_precision=_exact_precision(columns))
    return raw


def _is_numeric(kind: pa.DataType) -> bool:
    """Booleans count as numbers, and so does a column of nothing but gaps."""
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    return any(test(kind) for test in tests)


def _exact_precision(columns: dict[str, pa.ChunkedArray]) -> Precision:
    if all(column.type == pa.float32() for column in columns.values()):
        return "float32"
    return "float64"


def _finite_numbers(name: str, column: pa.ChunkedArray, allows_gaps: bool) -> np.ndarray:
    """Return a column's numbers, or refuse what a density has no meaning for."""
    values = _as_floats(name, column).to_numpy()
    gaps = np.flatnonzero(np.isnan(values))
    if len(gaps) > 0 and not allows_gaps:
        raise Refusal(
            f"column {name!r} must be finite, but has a gap (NaN) in {name_rows(gaps)}. Drop those rows, or fill them."
        )
    _refuse_infinity(name, values)
    return values


def _as_floats(name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column of numbers, also of numbers that are stored as text, as floats."""
    if pa.types.is_floating(column.type):
        return column
    if pa.types.is_dictionary(column.type):
        raise _no_density(name, "categories", "fit one for each category")
    if pa.types.is_duration(column.type):
        raise _no_density(name, "durations", "convert it to numbers, such as seconds")
    if pa.types.is_temporal(column.type):
        raise _no_density(name, "dates or times", "convert it to numbers, such as days since a start")
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string())  # Arrow rounds text correctly, but not decimals
    try:
        return column.cast(pa.float64(), safe=False)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        raise _no_density(name, "text", "convert it to numbers") from None


def _no_density(name: str, content: str, way_out: str) -> Refusal:
    return Refusal(f"column {name!r} holds {content}, and a density takes only numbers. Drop the column, or {way_out}.")


def _refuse_infinity(name: str, values: np.ndarray) -> None:
    rows = np.flatnonzero(np.isinf(values))
    if len(rows) > 0:
        raise Refusal(
            f"column {name!r} must be finite, but has an infinite value in {name_rows(rows)}. "
            "Drop those rows, or replace the values."
        )
