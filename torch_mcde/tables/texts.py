"""The texts of a file: its lines, or the cells of one column."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from torch_mcde.tables.columns import as_text
from torch_mcde.tables.convert.labels import choose_label, read_labels
from torch_mcde.tables.formats import READERS, read_path
from torch_mcde.tables.formats.encoding import to_utf8
from torch_mcde.tables.formats.text import gunzip
from torch_mcde.tables.limits import check_limit
from torch_mcde.tables.names import find_column
from torch_mcde.tables.phrases import name_rows
from torch_mcde.tables.request import Request
from torch_mcde.tables.table import ReadOptions, Table

_SAMPLE_LINES = 200
_LONGEST_NAME = 1000
_TWO_WORDS = re.compile(r"[^\W\d_]{2}[:.,]? [^\W\d_]{2}|[\u3040-\u9fff]{4}")  # or Chinese or Japanese


@dataclass(frozen=True)
class Texts:
    """Texts that are not blank.

    Attributes:
        texts: In the file's order.
        table: Their rows, ids, labels and notes. Its `values` have no columns.
    """

    texts: list[str]
    table: Table


def read_texts(
    path: Path, *, column: str | None = None, label: str | None = None, options: ReadOptions | None = None
) -> Texts:
    """Read the lines of a file, which may be compressed with gzip, or one column of any table.

    Args:
        path: The file.
        column: The column with the texts. None takes each line for a text.
        label: The column that marks anomalies.
        options: How to read the file. Of these, lines have only an encoding.
    """
    request = Request(label=label, schema=None, options=options or ReadOptions())
    if path.is_dir():
        raise ValueError(f"{path} is a folder, but a model for text takes a file.")
    try:
        texts = _read_lines(path, request) if column is None else _read_column(path, column, request)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if not texts.texts:
        raise ValueError(f"{path} holds no text.")
    return texts


def is_named_like_a_table(path: Path) -> bool:
    """Say whether a file's suffix is that of a table, and not one that text and logs have too."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    return suffix in READERS and suffix != ".txt"


def refuse_table_as_lines(path: Path, column: str | None) -> None:
    """The lines of a table are no texts."""
    if column is None and is_named_like_a_table(path):
        raise ValueError(f"{path} is a table, so a model for text needs its column: give --text-column NAME.")


def looks_like_text(path: Path) -> bool:
    """Say whether a file, which may be no table, has running words in most of its first lines."""
    if not path.is_file() or (is_named_like_a_table(path) and not _is_one_column(path)):
        return False
    try:
        lines = read_texts(path).texts[:_SAMPLE_LINES]
    except (ValueError, OSError):
        return False
    return sum(bool(_TWO_WORDS.search(line)) for line in lines) > len(lines) / 2


def _is_one_column(path: Path) -> bool:
    """Say whether this is a CSV file whose header has no separator."""
    if path.suffix.lower() != ".csv":
        return False
    with path.open("rb") as file:
        header = file.readline(_LONGEST_NAME)
    return not any(separator in header for separator in b",;\t|")


def _read_lines(path: Path, request: Request) -> Texts:
    if request.label is not None or request.options != ReadOptions(encoding=request.options.encoding):
        raise ValueError("its lines have no columns. To read it as a table, name the column of text: --text-column.")
    check_limit("bytes", path.stat().st_size)
    try:
        data = gunzip(path) if path.suffix.lower() == ".gz" else path.read_bytes()
    except EOFError as error:
        raise ValueError("it is cut off or damaged.") from error
    notes: list[str] = []
    lines = to_utf8(data, request.options.encoding, notes).decode().split("\n")
    text_by_line = {number: line for number, line in enumerate(lines, start=1) if line.strip()}
    texts = list(text_by_line.values())
    return Texts(texts, _table(list(text_by_line), {"text": texts}, None, notes))


def _read_column(path: Path, column: str, request: Request) -> Texts:
    notes: list[str] = []
    if request.options.separator is None and _is_one_column(path):  # the guess would split it at the spaces
        request = replace(request, options=replace(request.options, separator=","))
    raw = read_path(path, request, notes)
    name = find_column(column, raw)
    is_filled = np.array([bool(cell.strip()) for cell in as_text(raw.columns[name]).to_pylist()], bool)
    if not is_filled.all():
        notes.append(f"Not scored, as empty in {name}: {name_rows(raw.rows[~is_filled])}.")
    rows = raw.rows[is_filled]

    labels = None
    label = choose_label(raw, request, notes)
    if label:
        labels = read_labels(label, raw.columns[label].filter(is_filled), rows, request.options.anomaly_value, notes)
    id_names = [find_column(id_name, raw) for id_name in request.options.id_column or []]
    ids = {copied: as_text(raw.columns[copied]).filter(is_filled).to_pylist() for copied in [name, *id_names]}
    return Texts(ids[name], _table(rows.tolist(), ids, labels, notes))


def _table(rows: list[int], ids: dict[str, list[str]], labels: torch.Tensor | None, notes: list[str]) -> Table:
    values = torch.empty(len(rows), 0)
    return Table(values=values, names=[], labels=labels, rows=rows, ids=ids, notes=notes, schema=None)
