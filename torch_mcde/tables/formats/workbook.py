"""Excel's .xlsx and .xlsm workbooks. A sheet's cells become text, and are then read like those of a text file."""

import contextlib
import datetime
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyarrow.compute as pc

from torch_mcde.tables.cells import AMBIGUOUS_NUMBER, is_number
from torch_mcde.tables.formats.containers import check_unpacked_size, choose_part
from torch_mcde.tables.layout import find_table
from torch_mcde.tables.layout.grid import Grid, Merge, transpose
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.reader.excel import ExcelReader

_SAMPLE_ROWS = 200  # the rows in which a sheet's numbers are counted
_AMBIGUOUS_NUMBER = re.compile(AMBIGUOUS_NUMBER)
_MERGE = re.compile(rb"""mergeCell\s+ref=["']([A-Z]+)(\d+):[A-Z]+(\d+)["']""")
_XML_CHUNK_BYTES = 1 << 20


def read_workbook(path: Path, request: Request, notes: list[str]) -> RawTable:
    """Read one sheet of a workbook. A formula gives the value that was saved with it."""
    with _open_workbook(path) as reader:
        book = reader.wb
        names = [sheet.title for sheet in book.worksheets]
        name = choose_part(names, likely=_likely_sheets(book), wanted=request.options.sheet, kind="sheet", notes=notes)
        columns, _ = transpose(_text_rows(book[name]))
        merges = list(_merges(reader, name))
    raw = find_table(Grid(columns, merges=merges), request, notes)

    has_empty_column = any(pc.max(column).as_py() == "" for column in raw.columns.values())
    if has_empty_column:
        notes.append(
            "A formula that was never calculated reads as empty. Saving it in a spreadsheet program mends that."
        )
    return raw


@contextlib.contextmanager
def _open_workbook(path: Path) -> Iterator["ExcelReader"]:
    from openpyxl.reader.excel import ExcelReader  # only this format pays for the import

    check_unpacked_size(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        reader = ExcelReader(file, read_only=True, data_only=True)
        reader.read()
        with contextlib.closing(reader.wb):
            yield reader


def _merges(reader: "ExcelReader", name: str) -> Iterator[Merge]:
    """Find the merged cells in a sheet's XML, since openpyxl gives them only if it holds the whole sheet."""
    from openpyxl.utils import column_index_from_string

    member = next(relation.target for sheet, relation in reader.parser.find_sheets() if sheet.name == name)
    with reader.archive.open(member) as xml:
        rest = b""
        while chunk := xml.read(_XML_CHUNK_BYTES):
            whole_tags, _, rest = (rest + chunk).rpartition(b"<")
            for letters, top, bottom in _MERGE.findall(whole_tags):
                yield Merge(column_index_from_string(letters.decode()) - 1, int(top) - 1, int(bottom))


def _likely_sheets(book: "Workbook") -> list[str]:
    """Return the visible sheet with the most numbers in its first rows, and any that has at least half as many."""
    counts = {sheet.title: _count_numbers(sheet) for sheet in book.worksheets if sheet.sheet_state == "visible"}
    most = max(counts.values(), default=0)
    return [name for name, count in counts.items() if count >= most / 2]


def _count_numbers(sheet: Any) -> int:
    rows = itertools.islice(_text_rows(sheet), _SAMPLE_ROWS)
    return sum(1 for row in rows for cell in row if is_number(cell))


def _text_rows(sheet: Any) -> Iterator[list[str]]:
    """Yield each row's cells as text, up to the last that is filled."""
    sheet.reset_dimensions()  # some programs store a wrong size
    for row in sheet.iter_rows(values_only=True):
        cells = [_cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _cell_text(cell: object) -> str:
    """Return a typed cell as text that reads back as the same value."""
    if cell is None:
        return ""
    if isinstance(cell, datetime.timedelta) and cell.days > 0:  # Python would write "1 day, 2:00:00"
        hours, _, rest = str(cell - datetime.timedelta(days=cell.days)).partition(":")
        return f"{24 * cell.days + int(hours)}:{rest}"
    if not isinstance(cell, float):
        return str(cell).removesuffix(" 00:00:00")  # a date is stored as its midnight
    text = repr(cell)
    if _AMBIGUOUS_NUMBER.match(text):
        return text + "0"  # a fourth decimal keeps 1.234 from being taken for thousands
    return text.removesuffix(".0")
