"""The array files of NumPy and PyTorch. Python objects in them are never unpickled."""

import contextlib
import math
import pickle
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, BinaryIO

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
    """Read the array of an .npy file, or those of an .npz archive. Only the data and the labels are loaded."""
    with _open_arrays(path) as file:
        is_archive = file.read(2) == b"PK"
        file.seek(0)
        shapes = _shapes_in_archive(file) if is_archive else {"X": _shape_in_header(file, path.stat().st_size)}
    name, label = _choose_arrays(shapes, request, notes)
    with _open_arrays(path) as file:
        content = np.load(file, allow_pickle=False)
        arrays = {key: content[key] if is_archive else content for key in (name, label) if key is not None}
    return _from_arrays(arrays, name, label)


def _shapes_in_archive(file: BinaryIO) -> dict[str, tuple[int, ...]]:
    shapes = {}
    with zipfile.ZipFile(file) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as stream:
                    shapes[member.filename.removesuffix(".npy")] = _shape_in_header(stream, member.file_size)
    return shapes


def _shape_in_header(stream: IO[bytes], size: int) -> tuple[int, ...]:
    """Return an array's shape, in which a structured one's fields count as columns."""
    major, _ = np.lib.format.read_magic(stream)
    read_header = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size:  # NumPy would first ask for that much memory
        raise EOFError
    return (*shape, len(dtype.names)) if dtype.names else shape


def read_torch(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read a saved tensor, pair `(X, y)` or dictionary of tensors."""
    shapes = {name: tuple(tensor.shape) for name, tensor in _load_tensors(path, "meta").items()}
    name, label = _choose_arrays(shapes, request, notes)
    tensors = _load_tensors(path, "cpu")
    return _from_arrays({key: _to_numpy(tensors[key]) for key in (name, label) if key is not None}, name, label)


def _load_tensors(path: Path, device: str) -> dict[str, torch.Tensor]:
    with _open_arrays(path) as file:
        content: Any = torch.load(file, map_location=device, weights_only=True)
    if isinstance(content, list | tuple) and len(content) == 2:
        content = {"X": content[0], "y": content[1]}
    elif not isinstance(content, dict):
        content = {"X": content}

    tensors = {str(name): item for name, item in content.items() if isinstance(item, torch.Tensor)}
    if not tensors:
        raise ValueError("it holds no tensor, pair (X, y) or dictionary of tensors.")
    return tensors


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


def _choose_arrays(shapes: dict[str, tuple[int, ...]], request: Request, notes: list[str]) -> tuple[str, str | None]:
    """Return the names of the data and of the labels, and refuse those by their shapes if they are too large."""
    label = _label_array(list(shapes), request.label)
    likely = _likely_data_arrays(list(shapes), label)
    name = choose_part(list(shapes), likely=likely, wanted=request.options.sheet, kind="array", notes=notes)
    for key in (name, label or name):
        check_limit("values", math.prod(shapes[key]))
    if len(shapes[name]) == 2:
        check_limit("columns", shapes[name][1])
    return name, label


def _from_arrays(arrays: dict[str, np.ndarray], name: str, label: str | None) -> RawTable:
    """Return the array that holds the data, with the array of labels as one more column."""
    raw = _from_array(arrays[name])
    if label is not None:
        labels = arrays[label]
        if labels.size != len(raw.rows):
            raise ValueError(f"it has {len(raw.rows):,} rows, but {labels.size:,} labels in {label}.")
        raw.columns[label] = _to_column(labels.ravel())
        raw.label = label
    return raw


def _label_array(arrays: list[str], wanted: str | None) -> str | None:
    """Return the array that the user named as the label, or else the first with a label's usual name."""
    if wanted in arrays:
        return wanted
    return next((name for name in arrays if to_word(name) in _LABEL_NAMES), None)


def _likely_data_arrays(arrays: list[str], label: str | None) -> list[str]:
    """Return the arrays with a usual name for data, or else all but the label."""
    others = [name for name in arrays if name != label]
    return [name for name in others if to_word(name) in _DATA_NAMES] or others


def _from_array(array: np.ndarray) -> RawTable:
    """Return a structured array's fields, a plain array's columns, or an array of images."""
    if array.ndim not in _ROW_NDIMS + _IMAGE_NDIMS or array.size == 0 or np.iscomplexobj(array):
        raise ValueError(f"it must hold real rows or images (got {array.dtype} of shape {array.shape}).")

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
