"""Files with typed cells: workbooks, Parquet, and arrays of NumPy and PyTorch."""

import contextlib
import itertools
import pickle
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from torch_mcde.tables.cells import AMBIGUOUS, as_text, number, word
from torch_mcde.tables.layout import find_table, grid, unique_names
from torch_mcde.tables.table import Frame, ReadOptions, check_size, listing


def _check_archive(path: Path) -> None:
    with zipfile.ZipFile(path) as archive:
        check_size(bytes=sum(member.file_size for member in archive.infolist()))


def _choose(names: list[str], likely: list[str], wanted: str | None, kind: str, notes: list[str]) -> str:
    """Return the sheet or array that was asked for, or else the only likely one."""
    if wanted is not None:
        likely = [wanted] if wanted in names else [name for name in names if word(name) == word(wanted)]
    if len(likely) != 1:
        problem = f"it is not clear which {kind} holds the data" if wanted is None else f"it has no {kind} {wanted!r}"
        raise ValueError(f"{problem}. Give --sheet with one of: {listing(names)}.")
    if len(names) > 1:
        notes.append(f"Of the {kind}s {listing(names)}, the data are {likely[0]}. --sheet chooses another.")
    return likely[0]


def _sheet_rows(sheet: Any) -> Iterator[list[str]]:
    def text(cell: Any) -> str:
        if isinstance(cell, float):  # a fourth decimal keeps 1.234 from being taken for thousands
            return repr(cell) + "0" if re.match(AMBIGUOUS, repr(cell)) else repr(cell).removesuffix(".0")
        return "" if cell is None else str(cell).removesuffix(" 00:00:00")

    sheet.reset_dimensions()  # some programs store a wrong size
    for row in sheet.iter_rows(values_only=True):
        cells = [text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def read_workbook(path: Path, options: ReadOptions, notes: list[str]) -> Frame:
    """Read one sheet of an .xlsx file. A formula gives the value that was saved with it."""
    import openpyxl

    _check_archive(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with contextlib.closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sizes = {
                sheet.title: sum(
                    bool(number(cell)) for row in itertools.islice(_sheet_rows(sheet), 200) for cell in row
                )
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
            }
            likely = [name for name, size in sizes.items() if 2 * size >= max(sizes.values())]
            name = _choose([sheet.title for sheet in book.worksheets], likely, options.sheet, "sheet", notes)
            columns, _ = grid(_sheet_rows(book[name]))
    frame = find_table(columns, None, options, notes)
    if any(pc.max(column).as_py() == "" for column in frame.columns.values()):
        notes.append(
            "A formula that was never calculated reads as empty. Saving it in a spreadsheet program mends that."
        )
    return frame


def _typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a column as numbers or as trimmed text."""
    if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
        return column
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string()).cast(pa.float64()) if column.type.scale else as_text(column)
    return column.cast(pa.int64()) if pa.types.is_duration(column.type) else pc.utf8_trim_whitespace(as_text(column))


def read_parquet(path: Path, notes: list[str]) -> Frame:
    """Read a Parquet file. A column of equally long lists, such as embeddings, becomes that many columns."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        check_size(columns=file.metadata.num_columns, values=file.metadata.num_rows * file.metadata.num_columns)
        table = file.read().flatten()
    columns: dict[str, pa.ChunkedArray] = {}
    for name, column in zip(unique_names(table.column_names, notes), table.columns, strict=True):
        try:
            if pa.types.is_nested(column.type) and len(lengths := pc.unique(pc.list_value_length(column))) == 1:
                flat, length = _typed(pc.list_flatten(column)), lengths[0].as_py() or 0
                check_size(columns=length, values=len(flat))
                columns |= {f"{name}[{at}]": flat.take(np.arange(at, len(flat), length)) for at in range(length)}
            else:
                columns[name] = _typed(column)
        except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
            notes.append(f"Not used, as neither numbers, text nor lists of one length: {name}.")
    return Frame(columns=columns, rows=np.arange(len(table)))


def _load_arrays(path: Path) -> dict[str, np.ndarray]:
    """Return a file's arrays by name. One without a name is X, and a pair is X and y."""
    if zipfile.is_zipfile(path):
        _check_archive(path)
    with path.open("rb") as file:
        try:
            if path.suffix.lower() in (".npy", ".npz"):
                content = np.load(file, allow_pickle=False)
                return {"X": content} if isinstance(content, np.ndarray) else dict(content)
            content = torch.load(file, map_location="cpu", weights_only=True)
        except (ValueError, OSError, pickle.UnpicklingError) as error:
            raise ValueError("it is damaged or holds Python objects, which are never unpickled.") from error
    if isinstance(content, list | tuple) and len(content) == 2:
        content = {"X": content[0], "y": content[1]}
    items = content.items() if isinstance(content, dict) else [("X", content)]
    tensors = {str(name): x.detach().to_dense() for name, x in items if isinstance(x, torch.Tensor)}
    if not tensors:
        raise ValueError("it holds no tensor, pair (X, y) or dictionary of tensors.")
    return {name: (x.float() if x.dtype == torch.bfloat16 else x).numpy() for name, x in tensors.items()}


def read_arrays(path: Path, label: str | None, options: ReadOptions, notes: list[str]) -> tuple[np.ndarray, Frame]:
    """Return the data of an .npy, .npz or .pt file, and a frame of its columns and of the labels beside it."""
    arrays = _load_arrays(path)
    usual = next((name for name in arrays if word(name) in ("y", "label", "labels")), None)
    beside = label if label in arrays else usual
    others = [name for name in arrays if name != beside]
    likely = [name for name in others if word(name) in ("x", "data", "features")] or others
    x = arrays[_choose(list(arrays), likely, options.sheet, "array", notes)]
    if x.ndim not in (1, 2, 3, 4) or not x.size or x.dtype.kind == "c":
        raise ValueError(f"it must hold real rows or images (got {x.dtype} of shape {x.shape}).")
    check_size(values=x.size, columns=x.shape[1] if x.ndim == 2 else 1)
    frame = Frame(columns={}, rows=np.arange(len(x)), named=bool(x.dtype.names))
    if x.dtype.names:
        frame.columns = {name: _column(x[name]) for name in x.dtype.names}
    elif x.ndim < 3:
        frame.columns = {f"column {at}": _column(part) for at, part in enumerate(x.reshape(len(x), -1).T, 1)}
    if beside is not None:
        if arrays[beside].size != len(x):
            raise ValueError(f"it has {len(x):,} rows, but {arrays[beside].size:,} labels in {beside}.")
        frame.columns[beside], frame.label = _column(arrays[beside].ravel()), beside
    return x, frame


def _column(x: np.ndarray) -> pa.ChunkedArray:
    return _typed(pa.chunked_array([pa.array(x.astype(x.dtype.newbyteorder("="), copy=False))]))
