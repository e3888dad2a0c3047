"""CSV and its relatives: from bytes to a grid of text."""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torch_mcde.tables.layout import find_table, grid
from torch_mcde.tables.table import LIMITS, Frame, ReadOptions, check_size

_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def _utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return the text as UTF-8, with no byte-order mark and with one kind of line end."""
    encoding = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    if not encoding and max(even, odd) > len(data[:400]) / 4 and min(even, odd) < 5:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except (UnicodeError, LookupError) as error:
            raise ValueError(f"it is cut off or is not {encoding} text ({error}). Check --encoding.") from error
    elif len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > len(data[:2000]) / 50:
        raise ValueError("it is not text. If it is a workbook or the like, give it the right extension.")
    elif not data.isascii():
        try:
            data.decode()
        except UnicodeError:
            data = data.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()
            notes.append("Text that is not UTF-8 was read as Windows-1252. If it looks wrong, give --encoding.")
    data = data.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


def _records(data: bytes, separator: str) -> Iterator[list[str]]:
    """Yield each row's fields. A stray quote is text, unless it would swallow the lines below it."""
    lines = (line.decode() for line in io.BytesIO(data))
    for row, line in enumerate(lines, 1):
        if '"' not in line:
            yield line.split(None if separator == " " else separator)
            continue
        reader = csv.reader(itertools.chain([line], lines), delimiter=separator, skipinitialspace=True, strict=True)
        try:
            yield next(reader)
        except csv.Error as error:
            if reader.line_num > 1 or "expected after" not in str(error):
                raise ValueError(f"a quote in row {row} is not closed. Is the file cut off?") from error
            yield next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _guess_separator(data: bytes) -> str:
    """Return the separator that gives the most lines the same number of fields."""
    head = b"".join(itertools.islice(io.BytesIO(data), 200))
    if re.fullmatch(rb"[^\d,;\t|\n][^,;\t|\n]*(\n+-?\d+(\.\d{3})*(,\d+)?)+\s*", head):
        return ";"  # one name above numbers with a decimal comma
    agreement: dict[str, float] = {}
    for separator in "\t;|, ":
        widths: list[int] = []
        with contextlib.suppress(ValueError):  # the sample may end inside quotes
            widths.extend(len(row) for row in _records(head, separator) if "".join(row).strip())
        width, count = max(Counter(widths).items(), key=lambda item: item[::-1], default=(1, 0))
        if width > 1 and not (separator == " " and agreement):
            agreement[separator] = count / len(widths)
    return max(agreement, key=agreement.__getitem__, default=",")


def _rectangle(data: bytes, separator: str) -> list[pa.ChunkedArray] | None:
    """Split the usual file at Arrow's speed. Return None if its rows or quotes need a closer look."""
    if separator == " " or not separator.isascii():
        return None
    if b'"' in data and (data.count(b'"') % 2 or f'{separator} "'.encode() in data):
        return None
    names = [str(index) for index in range(len(next(_records(data, separator))))]
    check_size(columns=len(names))
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=1 << 24, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns if len(table) == data.count(b"\n") + (not data.endswith(b"\n")) else None


def read_text(path: Path, options: ReadOptions, notes: list[str]) -> Frame:
    """Read a delimited text file, which may be gzipped."""
    if path.suffix.lower() == ".gz":
        with gzip.open(path) as file:
            data = b"".join(itertools.islice(iter(lambda: file.read(1 << 20), b""), (LIMITS["bytes"] >> 20) + 1))
        check_size(bytes=len(data))
    else:
        data = path.read_bytes()
    if not (data := _utf8(data, options.encoding, notes)) or data.isspace():
        raise ValueError("it is empty.")
    declared = re.match(rb'"?sep=([ -~\t])"?\n', data)
    separator = options.separator or (declared[1].decode() if declared else _guess_separator(data))
    separator = {"tab": "\t", "\\t": "\t", "space": " "}.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f'--separator must be one character, "tab" or "space" (got {separator!r}).')
    data = data[declared.end() :] if declared else data  # a spreadsheet hides that line too
    if data and (columns := _rectangle(data, separator)):
        widths = np.full(len(columns[0]), len(columns))
    else:
        columns, widths = grid(_records(data, separator))
    del data
    frame = find_table(columns, widths, options, notes)
    frame.separator = separator
    return frame
