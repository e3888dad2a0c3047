"""From a file to a `RawTable`.

To add a format, write a module here with a function like `read_parquet`, and enter its suffixes in `READERS`.
A format with typed columns can end in `arrow.from_arrow`, and one with a grid of text in `layout.find_table`.
"""

import pickle
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import pyarrow as pa

from torch_mcde.tables.formats.arrays import read_numpy, read_torch
from torch_mcde.tables.formats.image_folder import read_image_folder
from torch_mcde.tables.formats.parquet import read_parquet
from torch_mcde.tables.formats.text import read_gzipped_text, read_text
from torch_mcde.tables.formats.workbook import read_workbook
from torch_mcde.tables.limits import check_limit, memory_to_read
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request

# A reader takes the path, the request, and the list to which it appends its notes.
Reader = Callable[[Path, Request, list[str]], RawTable]

READERS: dict[str, Reader] = {
    ".csv": read_text,
    ".tsv": read_text,
    ".txt": read_text,
    ".gz": read_gzipped_text,
    ".xlsx": read_workbook,
    ".xlsm": read_workbook,
    ".parquet": read_parquet,
    ".pq": read_parquet,
    ".npy": read_numpy,
    ".npz": read_numpy,
    ".pt": read_torch,
    ".pth": read_torch,
}

# Any other suffix counts as text, but for these, which are known not to be delimited text.
_REFUSED = {".xls", ".xlsb", ".ods", ".numbers", ".json", ".jsonl", ".xml", ".pkl", ".pickle", ".zip", ".h5", ".mat"}

# How the libraries report a file that they cannot make sense of.
_DAMAGE = (
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,  # broken XML in a workbook
    UnicodeError,
    pa.ArrowException,
    pickle.PickleError,
    struct.error,
    tokenize.TokenError,  # a broken header in an .npy file
    zipfile.BadZipFile,
    zlib.error,
)


def read_path(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read a folder of images, or a file by the reader for its suffix."""
    if path.is_dir():
        return read_image_folder(path, request, notes)

    check_limit("bytes", path.stat().st_size)
    suffix = path.suffix.lower()
    if suffix in _REFUSED and suffix not in READERS:
        raise ValueError(f"{suffix} files are not read. Save it as CSV, .xlsx, Parquet or .npy.")
    reader = READERS.get(suffix, read_text)
    try:
        with memory_to_read(path):
            return reader(path, request, notes)
    except _DAMAGE as error:
        if getattr(error, "errno", None):  # the system's complaint, not one about the content
            raise
        raise ValueError(f"it is cut off or damaged, or is not a {suffix} file.") from error
