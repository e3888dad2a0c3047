"""The array files of NumPy and PyTorch. Python objects in them are never unpickled."""

import contextlib
import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import torch

from torch_mcde.tables.arrow import as_numbers_or_text
from torch_mcde.tables.cells import to_word
from torch_mcde.tables.formats.containers import check_unpacked_size, choose_part
from torch_mcde.tables.limits import check_limit
from torch_mcde.tables.names import numbered_names
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request

_DATA_NAMES = ("x", "data", "features")
_LABEL_NAMES = ("y", "label", "labels")
_ROW_NDIMS = (1, 2)  # (N,) and (N, D)
_IMAGE_NDIMS = (3, 4)  # without and with channels


def read_numpy(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read the array of an .npy file, or those of an .npz archive."""
    with _open_arrays(path) as file:
        content = np.load(file, allow_pickle=False)
        arrays = {"X": content} if isinstance(content, np.ndarray) else dict(content)
    return _from_arrays(arrays, request, notes)


def read_torch(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read a saved tensor, pair `(X, y)` or dictionary of tensors."""
    with _open_arrays(path) as file:
        content = torch.load(file, map_location="cpu", weights_only=True)
    if isinstance(content, list | tuple) and len(content) == 2:
        content = {"X": content[0], "y": content[1]}
    elif not isinstance(content, dict):
        content = {"X": content}

    arrays = {str(name): _to_numpy(item) for name, item in content.items() if isinstance(item, torch.Tensor)}
    if not arrays:
        raise ValueError("it holds no tensor, pair (X, y) or dictionary of tensors.")
    return _from_arrays(arrays, request, notes)


@contextlib.contextmanager
def _open_arrays(path: Path) -> Iterator[BinaryIO]:
    """Open a file, and explain a loader's refusal of it."""
    if zipfile.is_zipfile(path):
        check_unpacked_size(path)
    with path.open("rb") as file:
        try:
            yield file
        except (ValueError, OSError, pickle.UnpicklingError) as error:
            raise ValueError("it is damaged or holds Python objects, which are never unpickled.") from error


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    tensor = tensor.detach().to_dense()
    if tensor.dtype == torch.bfloat16:  # NumPy has no such type
        tensor = tensor.float()
    return tensor.numpy()


def _from_arrays(arrays: dict[str, np.ndarray], request: Request, notes: list[str]) -> RawTable:
    """Return the array that holds the data, with the array of labels as one more column."""
    label = _label_array(arrays, request.label)
    likely = _likely_data_arrays(arrays, label)
    name = choose_part(list(arrays), likely=likely, wanted=request.options.sheet, kind="array", notes=notes)
    raw = _from_array(arrays[name])
    if label is not None:
        labels = arrays[label]
        if labels.size != len(raw.rows):
            raise ValueError(f"it has {len(raw.rows):,} rows, but {labels.size:,} labels in {label}.")
        raw.columns[label] = _to_column(labels.ravel())
        raw.label = label
    return raw


def _label_array(arrays: dict[str, np.ndarray], wanted: str | None) -> str | None:
    """Return the array that the user named as the label, or else the first with a label's usual name."""
    if wanted in arrays:
        return wanted
    return next((name for name in arrays if to_word(name) in _LABEL_NAMES), None)


def _likely_data_arrays(arrays: dict[str, np.ndarray], label: str | None) -> list[str]:
    """Return the arrays with a usual name for data, or else all but the label."""
    others = [name for name in arrays if name != label]
    return [name for name in others if to_word(name) in _DATA_NAMES] or others


def _from_array(array: np.ndarray) -> RawTable:
    """Return a structured array's fields, a plain array's columns, or an array of images."""
    if array.ndim not in _ROW_NDIMS + _IMAGE_NDIMS or array.size == 0 or np.iscomplexobj(array):
        raise ValueError(f"it must hold real rows or images (got {array.dtype} of shape {array.shape}).")
    check_limit("values", array.size)
    if array.ndim == 2:
        check_limit("columns", array.shape[1])

    rows = np.arange(len(array))
    if array.dtype.names:
        return RawTable(columns={name: _to_column(array[name]) for name in array.dtype.names}, rows=rows)
    if array.ndim in _IMAGE_NDIMS:
        return RawTable(columns={}, rows=rows, has_names=False, images=array)
    matrix = array.reshape(len(array), -1)
    names = numbered_names(matrix.shape[1])
    columns = {name: _to_column(values) for name, values in zip(names, matrix.T, strict=True)}
    return RawTable(columns=columns, rows=rows, has_names=False, all_features=True)


def _to_column(values: np.ndarray) -> pa.ChunkedArray:
    native = values.astype(values.dtype.newbyteorder("="), copy=False)  # Arrow takes no other byte order
    return as_numbers_or_text(pa.chunked_array([pa.array(native)]))
