"""The one way in: choose a file's reader, and put the file's name on whatever goes wrong."""

import pickle
import struct
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from torch_mcde.tables.cells import as_text
from torch_mcde.tables.delimited import read_text
from torch_mcde.tables.features import feature_table
from torch_mcde.tables.formats import read_arrays, read_parquet, read_workbook
from torch_mcde.tables.images import image_table, read_folder
from torch_mcde.tables.labels import read_labels
from torch_mcde.tables.roles import find_column
from torch_mcde.tables.table import SCHEMA_VERSION, Frame, ReadOptions, Table, check_size

_ARRAYS = {".npy", ".npz", ".pt", ".pth"}
_FOREIGN = {".xls", ".xlsb", ".ods", ".numbers", ".json", ".jsonl", ".xml", ".pkl", ".pickle", ".zip", ".h5", ".mat"}
# How the libraries report a file that they cannot make sense of. SyntaxError stands for broken XML.
_DAMAGED = (zipfile.BadZipFile, OSError, zlib.error, struct.error, pickle.PickleError, pa.ArrowException)
_MALFORMED = (EOFError, SyntaxError, RuntimeError, LookupError, UnicodeError, tokenize.TokenError)


def read_table(
    path: str | Path, *, label: str | None = None, columns: Any = None, options: ReadOptions | None = None
) -> Table:
    """Read CSV or other delimited text, .xlsx, Parquet, .npy, .npz, .pt, or a folder of images.

    Args:
        path: The file or folder.
        label: The column that marks anomalies. It never becomes a feature.
        columns: The ``schema`` of an earlier table. This one then has the same features, found by name.
        options: How to read the file, where the guesses are wrong.

    Raises:
        ValueError: The file is damaged, too large or ambiguous. The message names the way out.
        OSError: The file cannot be opened.
    """
    path, options = Path(path), options or ReadOptions()
    if columns and columns["version"] > SCHEMA_VERSION:
        raise ValueError(f"The saved columns have format version {columns['version']}. Upgrade torch-mcde to use them.")
    notes: list[str] = []
    try:
        x, frame = _load(path, label, columns, options, notes)
        images = x is not None and x.ndim > 2
        if columns and images != ("image" in columns):
            raise ValueError(f"the saved run takes {'a table, not images' if images else 'images, not a table'}.")
        label = find_column(label, frame) if label is not None else _own_label(frame, options, notes)
        if x is None or not images:
            return feature_table(frame, label, columns, options, notes, guess_ids=x is None or frame.named)
        labels = read_labels(label, frame.columns[label], frame.rows, options.anomaly_value, notes) if label else None
        return image_table(x, frame, labels, columns, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _load(
    path: Path, label: str | None, schema: Any, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray | None, Frame]:
    """Return the file's array, if it is one, and its columns."""
    if path.is_dir():
        return read_folder(path, schema.get("image") if schema else None, notes)
    check_size(bytes=path.stat().st_size)
    if (suffix := path.suffix.lower()) in _FOREIGN:
        raise ValueError(f"{suffix} files are not read. Save it as CSV, .xlsx, Parquet or .npy.")
    try:
        if suffix in _ARRAYS:
            return read_arrays(path, label, options, notes)
        if suffix in (".parquet", ".pq"):
            frame = read_parquet(path, notes)
        else:
            frame = (read_workbook if suffix in (".xlsx", ".xlsm") else read_text)(path, options, notes)
    except (*_DAMAGED, *_MALFORMED) as error:
        if getattr(error, "errno", None):  # the system's complaint, not one about the content
            raise
        raise ValueError(f"it is cut off or damaged, or is not a {suffix} file.") from error
    if not len(frame.rows):
        raise ValueError("it has no rows of data.")
    return None, frame


def _own_label(frame: Frame, options: ReadOptions, notes: list[str]) -> str | None:
    """Return the labels that a file marks itself: ``y`` beside ``X``, or o and n in a last column without a name."""
    if frame.label:
        try:
            read_labels(frame.label, frame.columns[frame.label], frame.rows, options.anomaly_value, [])
        except ValueError:
            notes.append(f"Not used: {frame.label}. To evaluate against it, give --anomaly-value.")
            del frame.columns[frame.label]
            return None
        return frame.label
    if not frame.named and (name := next(reversed(frame.columns), None)):
        return name if set(as_text(frame.columns[name][:1000]).to_pylist()) <= {"o", "n"} else None
    return None
