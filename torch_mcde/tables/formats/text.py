"""CSV and other delimited text."""

import contextlib
import csv
import gzip
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from torch_mcde.tables.formats.encoding import to_utf8
from torch_mcde.tables.layout import find_table
from torch_mcde.tables.layout.grid import Grid, transpose
from torch_mcde.tables.limits import check_limit
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request

_SEPARATORS = ["\t", ";", "|", ","]  # of two that fit equally well, the earlier wins
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_SEPARATOR_LINE = re.compile(rb'"?sep=(?P<separator>[ -~\t])"?\n')  # Excel's way to declare one
_SAMPLE_LINES = 200
_ONE_COLUMN_WITH_DECIMAL_COMMAS = re.compile(
    rb"[^\d,;\t|\n][^,;\t|\n]*"  # one name
    rb"(\n+-?\d+(\.\d{3})*(,\d+)?)+\s*"  # above numbers such as 1.234,5
)

_TAB_FIELD = rb'(?: *+"(?:[^"]++|"")*+"|(?! *")[^\t\n]*+)'
_WELL_QUOTED_ROW = re.compile(rb"%b(?:\t%b)*+(?=\n|\Z)" % (_TAB_FIELD, _TAB_FIELD))
_MOST_ROWS_IN_A_CELL = 3  # a quoted cell with more lines that all look like rows is two stray quotes
_NEXT_FILLED_LINE = re.compile(rb"\n*([^\n]*)")

_GZIP_CHUNK_BYTES = 1 << 20
_ARROW_BLOCK_BYTES = 1 << 24  # a row must fit in a block


def read_text(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read a delimited text file."""
    return _read(path.read_bytes, request, notes)


def read_gzipped_text(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read a delimited text file that is compressed with gzip."""
    return _read(lambda: gunzip(path), request, notes)


def _read(load: Callable[[], bytes], request: Request, notes: list[str]) -> RawTable:
    """Find the table in a text. It is loaded here, so that no caller holds on to its bytes."""
    data = to_utf8(load(), request.options.encoding, notes)
    if not data or data.isspace():
        raise ValueError("it is empty.")

    separator = _choose_separator(data, request.options.separator)
    data = _without_separator_line(data)
    columns, widths = _split(data, separator)
    ends_mid_line = not data.endswith(b"\n")
    if separator == "\t" and len(widths) < _count_lines(data):
        notes.append("Quotes join several lines into one row. If they are only text, remove them.")
    del data  # the columns hold a copy, and the grid makes another

    raw = find_table(Grid(columns, widths, ends_mid_line=ends_mid_line), request, notes)
    raw.separator = separator
    return raw


def gunzip(path: Path) -> bytes:
    """Unpack a file. Its own record of its size wraps at 4 GiB, so a first pass counts, and keeps nothing."""
    size = 0
    with gzip.open(path) as file:
        while chunk := file.read(_GZIP_CHUNK_BYTES):
            size += len(chunk)
            check_limit("bytes", size)
        file.seek(0)
        return file.read(size)


def _choose_separator(data: bytes, given: str | None) -> str:
    """Return the user's separator, or else the one that the file declares, or else a guess."""
    separator = given or _declared_separator(data) or _guess_separator(data)
    separator = _SEPARATOR_NAMES.get(separator, separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise ValueError(f'--separator must be one character, "tab" or "space" (got {separator!r}).')
    return separator


def _declared_separator(data: bytes) -> str | None:
    line = _SEPARATOR_LINE.match(data)
    return line["separator"].decode() if line else None


def _without_separator_line(data: bytes) -> bytes:
    """Drop a first line such as "sep=;". A spreadsheet hides it too, so it does not count as a row."""
    line = _SEPARATOR_LINE.match(data)
    return data[line.end() :] if line else data


def _guess_separator(data: bytes) -> str:
    """Return the separator that gives the most of the first lines the same number of fields.

    Spaces count only if nothing else splits the lines. The commas in a single column of numbers are decimal marks.
    """
    sample = b"".join(itertools.islice(io.BytesIO(data), _SAMPLE_LINES))
    if _ONE_COLUMN_WITH_DECIMAL_COMMAS.fullmatch(sample):
        return ";"  # it goes with decimal commas, and splits nothing here

    agreements = {separator: _agreement(sample, separator) for separator in _SEPARATORS}
    best = max(_SEPARATORS, key=lambda separator: agreements[separator])
    if agreements[best] > 0:
        return best
    if _agreement(sample, " ") > 0:
        return " "
    return ","


def _agreement(sample: bytes, separator: str) -> float:
    """Return the share of the filled rows that have the commonest number of fields, or 0 if that number is one."""
    rows_by_width: Counter[int] = Counter()
    with contextlib.suppress(ValueError):  # the sample may end inside quotes
        for fields in _split_rows(sample, separator):
            if "".join(fields).strip():
                rows_by_width[len(fields)] += 1

    commonest = max(rows_by_width, key=lambda width: (rows_by_width[width], width), default=1)
    if commonest == 1:
        return 0
    return rows_by_width[commonest] / rows_by_width.total()


def _split(data: bytes, separator: str) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Return the text's columns, and the number of fields in each row."""
    columns = _split_with_arrow(data, separator)
    if columns is None:
        return transpose(_split_rows(data, separator))
    return columns, np.full(len(columns[0]), len(columns))


def _split_with_arrow(data: bytes, separator: str) -> list[pa.ChunkedArray] | None:
    """Split the usual file at Arrow's speed: one with a row on each line, and the same number of fields in each.

    Return None for any other file.
    """
    if not data or separator == " " or not separator.isascii() or _has_irregular_quotes(data, separator):
        return None
    width = len(next(_split_rows(data, separator)))
    check_limit("columns", width)
    names = [str(position) for position in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, block_size=_ARROW_BLOCK_BYTES, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != _count_lines(data):  # a stray quote may have swallowed some
        return None
    return table.columns


def _has_irregular_quotes(data: bytes, separator: str) -> bool:
    """Tell whether a quote has no partner, or follows a separator and a space, where Arrow takes it for text."""
    if b'"' not in data:
        return False
    return data.count(b'"') % 2 == 1 or f'{separator} "'.encode() in data


def _count_lines(data: bytes) -> int:
    line_ends = data.count(b"\n")
    return line_ends if data.endswith(b"\n") else line_ends + 1


def _split_rows(data: bytes, separator: str) -> Iterator[list[str]]:
    """Yield each row's fields, untrimmed. Without quotes, a run of spaces is one separator."""
    split_at = None if separator == " " else separator
    stream = io.BytesIO(data)
    lines = (line.decode() for line in stream)
    tabs = _usual_tabs(data) if separator == "\t" else 0
    for row, line in enumerate(lines, 1):
        if '"' not in line:
            yield line.split(split_at)
        elif tabs and _has_stray_quote(data, stream.tell() - len(line.encode()), stream.tell(), tabs):
            yield [_unquoted(field) for field in line.split("\t")]
        else:
            yield _split_quoted_row(line, lines, separator, row)


def _usual_tabs(data: bytes) -> int:
    """Return the commonest number of tabs in the first lines that have any."""
    counts = Counter(line.count(b"\t") for line in itertools.islice(io.BytesIO(data), _SAMPLE_LINES) if b"\t" in line)
    return max(counts, key=lambda tabs: counts[tabs], default=0)


def _has_stray_quote(data: bytes, start: int, stop: int, tabs: int) -> bool:
    """Tell whether a line is a whole row, with a quote that starts no cell. Most files of tabs have no quoting."""
    if data.count(b"\t", start, stop) != tabs:
        return False
    if row := _WELL_QUOTED_ROW.match(data, start):
        lines = [line for line in row[0].split(b"\n") if line]
        return len(lines) > _MOST_ROWS_IN_A_CELL and all(line.count(b"\t") == tabs for line in lines)
    following = _NEXT_FILLED_LINE.match(data, stop)
    return following is None or not following[1] or following[1].count(b"\t") == tabs


def _unquoted(field: str) -> str:
    """Return a field without its quotes, or as it is if it opens one that it does not close."""
    if '"' not in field:
        return field
    try:
        return _split_quoted_row(field, iter(()), "\t", row=0)[0]
    except ValueError:
        return field


def _split_quoted_row(line: str, later_lines: Iterator[str], separator: str, row: int) -> list[str]:
    """Return the fields of a row with quotes, which takes as many of the later lines as its quotes span.

    A stray quote is text, unless it would swallow the lines below it.
    """
    reader = csv.reader(itertools.chain([line], later_lines), delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return next(reader)
    except csv.Error as error:
        text_follows_quote = "expected after" in str(error)
        if reader.line_num > 1 or not text_follows_quote:
            raise ValueError(f"a quote in row {row} is not closed. Is the file cut off?") from error
    lenient_reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return next(lenient_reader)
