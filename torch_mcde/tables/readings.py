"""Readings over time, from a file, a data frame or an array."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypedDict, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import torch

from torch_mcde.inputs import check_choice, is_frame
from torch_mcde.inputs.rows import as_unchecked_floats
from torch_mcde.tables.columns import as_text
from torch_mcde.tables.convert import to_table
from torch_mcde.tables.dates import DATE_ORDERS, DateOrder
from torch_mcde.tables.errors import Refusal
from torch_mcde.tables.formats import read_path
from torch_mcde.tables.frames import raw_frame
from torch_mcde.tables.names import find_column
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request
from torch_mcde.tables.schema import MISSING, TableSchema, check_version
from torch_mcde.tables.table import ReadOptions, Table
from torch_mcde.tables.times import TimeKind, Times, read_times

_MIDNIGHT = r"[T ]00:00(:00(\.0+)?)?$"  # which a date has if it is typed as a time
_KINDS = {"zoned": "dates with a time zone", "local": "dates without a time zone", "number": "plain numbers"}
_INDEX = "index"  # the name of a DatetimeIndex that has none


class SeriesSchema(TypedDict):
    """How readings were read, by which later ones are. It is plain data, and a stored format."""

    time: list[str]  # one column, or a date's and a time's; none for rows that are taken in their order
    series: str | None
    kind: TimeKind
    date_order: DateOrder | None
    table: TableSchema | None  # None for an array


class Readings:
    """N readings of C numbers each, in the input's order.

    It is no dataclass, so that Lightning passes it on as a batch without taking it apart.

    Attributes:
        table: Their rows, ids, labels and notes. The columns of the time and the series are among the ids.
        times: When each was taken.
        names: Those of the series, sorted. There is one, "", if no column tells them apart.
        series: `(N,)`, each reading's place in `names`.
        schema: How they were read.
    """

    def __init__(self, table: Table, times: Times, series: pa.ChunkedArray | None, schema: SeriesSchema) -> None:
        self.table = table
        self.times = times
        self.schema = schema
        self.names = [""]
        self.series = np.zeros(len(table.rows), np.int64)
        if series is not None:
            cells = pc.if_else(pc.equal(series, ""), MISSING, series)
            self.names = sorted(pc.unique(cells).to_pylist())
            self.series = pc.index_in(cells, pa.array(self.names)).to_numpy().astype(np.int64)

    def __len__(self) -> int:
        return len(self.series)

    @functools.cached_property
    def values(self) -> np.ndarray:
        """`(N, C)` in float64, with NaN for each missing cell."""
        values = self.table.values.numpy().astype(np.float64)
        for name, cells in self.table.unknown_cells.items():
            values[list(cells), self.table.names.index(name)] = np.nan
        return values

    @functools.cached_property
    def places(self) -> list[np.ndarray]:
        """For each series, the places of its readings in the order of time. Equal times keep the input's order."""
        order = np.lexsort([self.times.seconds, self.series])
        return np.split(order, np.bincount(self.series).cumsum()[:-1])

    def datetimes(self) -> np.ndarray:
        """Return the `(N,)` times as datetime64, in UTC if they have zones. Plain numbers stay as they are."""
        if self.times.kind == "number":
            return self.times.seconds
        return (self.times.seconds * 1e6).round().astype(np.int64).astype("datetime64[us]")

    def written_time(self, place: int) -> str:
        """Return a reading's time as the input spells it."""
        return " ".join(self.table.ids[name][place] for name in self.schema["time"])


@dataclass(frozen=True, kw_only=True)
class SeriesRequest:
    """The columns that place the rows. What is not given is as in the `fitted` readings, if there are any."""

    time: str | Sequence[str] | None = None
    series: str | None = None
    date_order: DateOrder | None = None
    label: str | None = None
    options: ReadOptions | None = None
    fitted: SeriesSchema | None = None

    def time_columns(self) -> list[str]:
        if self.time is None:
            return [] if self.fitted is None else self.fitted["time"]
        return [self.time] if isinstance(self.time, str | int) else list(self.time)

    def series_column(self) -> str | None:
        if self.series is None and self.fitted is not None:
            return self.fitted["series"]
        return self.series

    def of_table(self) -> Request:
        schema = None if self.fitted is None else self.fitted["table"]
        if schema is not None:
            check_version(schema)
        return Request(label=self.label, schema=schema, options=self.options or ReadOptions(), are_readings=True)


def read_readings(source: Any, request: SeriesRequest) -> Readings:
    r"""Read a file, a data frame or an array. Without a column of times, the rows are taken in their order.

    Examples:
        >>> _ = Path("heat.csv").write_text("day,pump,heat\n2024-01-02,b,7\n2024-01-01,b,\n2024-01-01,a,5\n")
        >>> readings = read_readings("heat.csv", SeriesRequest(time="day", series="pump"))
        >>> readings.names, readings.places
        (['a', 'b'], [array([2]), array([1, 0])])
        >>> readings.values.tolist()
        [[7.0], [nan], [5.0]]
    """
    if request.date_order is not None:
        check_choice("date_order", request.date_order, DATE_ORDERS)
    if isinstance(source, pd.Series):
        source = source.to_frame("value" if source.name is None else source.name)
    if is_frame(source):
        return _read_frame(source, request)
    if not isinstance(source, str | Path):
        return _read_array(source, request)
    notes: list[str] = []
    try:
        return _to_readings(read_path(Path(source), request.of_table(), notes), request, notes)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error
    finally:
        pa.default_memory_pool().release_unused()  # it would keep several times the file's size


def _read_frame(frame: Any, request: SeriesRequest) -> Readings:
    if isinstance(frame, pd.DataFrame) and isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame, pd.DataFrame) and isinstance(frame.index, pd.DatetimeIndex):
        name = str(frame.index.name or _INDEX)
        if name not in frame.columns:
            frame = frame.reset_index(names=name)
        if request.time is None and request.fitted is None:
            request = replace(request, time=name)
    try:
        return _to_readings(raw_frame(frame), request, notes=[])
    except Refusal as refusal:
        raise ValueError(f"Cannot read the data frame: {refusal.for_frame}") from None
    except ValueError as error:
        raise ValueError(f"Cannot read the data frame: {error}") from None


def _read_array(array: Any, request: SeriesRequest) -> Readings:
    if request.time_columns() or request.series_column() or request.of_table().schema:
        raise ValueError("An array has no named columns, so these readings must come as a data frame.")
    values = as_unchecked_floats(array, "x", torch.device("cpu")).detach().cpu()
    if values.ndim not in (1, 2) or values.numel() == 0:
        raise ValueError(f"Readings must have the shape (N,) or (N, C), and not be empty (got {tuple(values.shape)}).")
    if bool(torch.isinf(values).any()):
        raise ValueError("The readings hold infinite values. Write a missing one as NaN.")
    values = values.reshape(len(values), -1)
    names = [f"x{column}" for column in range(values.shape[1])]
    table = Table(values=values, names=names, labels=None, rows=list(range(len(values))), ids={}, notes=[], schema=None)
    schema = SeriesSchema(time=[], series=None, kind="number", date_order=None, table=None)
    return Readings(table, _in_order(len(values)), None, schema)


def _in_order(count: int) -> Times:
    return Times(seconds=np.arange(count, dtype=float), offsets=np.zeros(count), kind="number", wording="in order")


def _to_readings(raw: RawTable, request: SeriesRequest, notes: list[str]) -> Readings:
    if raw.images is not None:
        raise ValueError("it holds images, but readings over time are a table.")
    time = [find_column(name, raw) for name in request.time_columns()]
    asked_series = request.series_column()
    series = None if asked_series is None else find_column(asked_series, raw)
    placing = time if series is None else [*time, series]
    named = placing if request.label is None else [*placing, find_column(request.label, raw)]
    if len(set(named)) < len(named):
        raise ValueError("the time, the series and the label must be different columns.")

    table = to_table(raw, replace(request.of_table(), placing=tuple(placing)), notes)
    columns = cast(TableSchema, table.schema)  # it is not of images

    times = _read_time_columns(raw, time, request) if time else _in_order(len(raw.rows))
    if time:
        notes.insert(0, f"Time: {' and '.join(time)}, read as {times.wording}.")
    schema = SeriesSchema(time=time, series=series, kind=times.kind, date_order=times.date_order, table=columns)
    return Readings(table, times, None if series is None else as_text(raw.columns[series]), schema)


def _read_time_columns(raw: RawTable, names: list[str], request: SeriesRequest) -> Times:
    name = " and ".join(names)
    column = raw.columns[names[0]]
    if len(names) > 1:
        dates = pc.replace_substring_regex(as_text(column), _MIDNIGHT, "")
        column = pc.binary_join_element_wise(dates, *(as_text(raw.columns[part]) for part in names[1:]), " ")
    fitted = request.fitted
    fitted_order = None if fitted is None else fitted["date_order"]
    times = read_times(name, column, raw.rows, date_order=request.date_order, fitted_order=fitted_order)
    if fitted is not None:
        check_time_kind(name, times.kind, fitted["kind"])
    return times


def check_time_kind(name: str, kind: TimeKind, fitted: TimeKind) -> None:
    """Refuse times that cannot be compared with the fitted ones."""
    if kind != fitted:
        raise Refusal(f"{name} has {_KINDS[kind]}, but was fitted on {_KINDS[fitted]}. Write them alike.")
