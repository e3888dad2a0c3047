"""Where the table lies in a grid of text: its header, and the titles, notes and totals around it."""

import itertools
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_mcde.tables.cells import decimal_mark, number, numbers, where, word
from torch_mcde.tables.table import Frame, ReadOptions, check_size, name_rows

_TOTAL = re.compile(r"((grand )?totals?|totale|sum|summe|gesamt|average|mean|итого|合计|合計):?")


def grid(records: Iterator[list[str]]) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Return the columns of rows that may differ in length, and those lengths."""
    blocks, widths, width = [], [], 0
    while block := list(itertools.islice(records, 400)):
        widths += [len(row) for row in block]
        width = max(width, *widths[-len(block) :])
        check_size(columns=width, values=width * len(widths))
        columns = list(itertools.zip_longest(*block, fillvalue="")) or [("",) * len(block)]
        blocks.append([pa.array(cells, pa.string()) for cells in columns])
    for arrays in blocks:
        arrays += [pa.repeat("", len(arrays[0]))] * (width - len(arrays))
    return [pa.chunked_array(chunks) for chunks in zip(*blocks, strict=True)], np.array(widths)


def unique_names(names: list[str], notes: list[str]) -> list[str]:
    """Give blank names their position, and repeated names a number."""
    taken: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        name = " ".join(name.split()) or f"unnamed {position}"
        free = next(new for n in itertools.count(1) if (new := f"{name} ({n})" if n > 1 else name) not in taken)
        if free != name:
            notes.append(f"The name {name} is repeated, so column {position} is called {free}.")
        taken[free] = None
    return list(taken)


def _is_axis(cells: list[str], below: list[str]) -> bool:
    """Tell whether numbers are column names: pandas' 0, 1, 2, or years, wavelengths or percentiles."""
    first, second = (np.array([found[0] for cell in row if (found := number(cell))]) for row in (cells, below))
    if [cell for cell in cells if cell] == [str(index) for index in range(len(first))]:
        return len(first) > 3 or not cells[0] or bool((second % 1).any())
    if len(first) < 2 or not ((steps := np.diff(first)) > 0).all():
        return False
    years = (steps == 1).all() and 1900 < first[0] < 2100
    even = len(first) > 2 and np.ptp(steps) == 0 and not (first % 1).any() and (second % 1).any()
    marked = [[not cell[-1].isdigit() for cell in row if number(cell)] for row in (cells, below)]  # 10%, 1st
    return bool(
        even or (all(marked[0]) and not any(marked[1])) or ((years or len(first) > 7) and (np.diff(second) <= 0).any())
    )


def _find_header(head: list[list[str]]) -> tuple[int | None, int]:
    """Return the places of the header, if there is one, and of the first row of data among the first rows."""
    counted = np.array([[bool(number(cell)) for cell in row] for row in head])
    worded = np.array([[not number(cell) and bool(word(cell)) for cell in row] for row in head])
    filled = np.array([sum(map(bool, row)) for row in head])
    numeric = counted[len(head) // 2 :].sum(0) > worded[len(head) // 2 :].sum(0)
    if not numeric.any():
        header = int((filled >= np.median(filled)).argmax())
        return header, header + 1
    counts, words = counted[:, numeric].sum(1), worded[:, numeric].sum(1)
    # A line such as "Rows, 40" above the header holds a number too, but is shorter than the header below it.
    first = int((filled * ((counts == 0) & (words > 0))).argmax())
    first = first if (filled[:first] < filled[first]).all() else 0
    start = first + int((counts[first:] > 0).argmax())
    reaches = [2 * filled[row] > np.median(filled) or head[row][np.flatnonzero(numeric)[-1]] for row in range(start)]
    if above := [row for row in range(start) if words[row] and reaches[row]]:
        # Of equally full rows, the later are units; but in a narrow table the earlier are titles.
        header = max(above[:: 1 if filled.max() > 2 else -1], key=lambda row: len(set(head[row]) - {""}))
        units = [row for row in range(header + 1, start) if words[row] or not worded[row].any()]
        return header, max([header, *units]) + 1
    if words[start] or _is_axis(head[start], head[min(start + 1, len(head) - 1)]):
        return start, start + 1
    return None, next((row for row in range(start) if filled[row] > 1 or not worded[row].any()), start)


def _is_total(columns: list[pa.ChunkedArray], data: np.ndarray) -> bool:
    """Tell whether the last of the rows ``data`` sums up the others, by its caption or by its values."""
    last = [(column, text) for column in columns if (text := column[data[-1]].as_py())]
    if _TOTAL.fullmatch(word(last[0][1])):
        return pc.sum(pc.equal(*last[0])).as_py() == 1
    cells = [(column, found[1]) for column, text in last if (found := number(text)) and found[0]]
    values = (numbers(column, decimal_mark(column) or ".", unit)[0][data] for column, unit in cells)
    sums = (np.count_nonzero(x) > 3 and np.isclose(np.nansum(x[:-1]), x[-1], rtol=1e-6, atol=0) for x in values)
    return len(cells) > 1 and all(sums)


def _check_widths(widths: np.ndarray, ends: np.ndarray, width: int, rows: np.ndarray, notes: list[str]) -> None:
    """Refuse rows with cells beyond the table's width, and a last row that stops early."""
    if len(long := rows[ends > width]):
        raise ValueError(
            f"row {long[0]} has more than the {width} fields of the table's first row. "
            "Put quotes around cells that hold the separator, or give --separator or --header-row."
        )
    if (short := rows[widths < width]).tolist() == [rows[-1]]:
        raise ValueError(f"its last row, {rows[-1]}, has {widths[-1]} of {width} fields. Is the file cut off?")
    if len(short):
        notes.append(f"Fewer than {width} fields, so the last cells count as missing: {name_rows(short)}.")


def find_table(
    columns: list[pa.ChunkedArray], widths: np.ndarray | None, options: ReadOptions, notes: list[str]
) -> Frame:
    """Cut the table out of a grid, which is used up. ``widths`` counts the fields in each row of a text file."""
    filled, ends = np.zeros((2, len(columns[0]) if columns else 0), int)
    check_size(values=len(filled) * len(columns))
    for position in range(len(columns)):
        columns[position] = pc.utf8_trim_whitespace(columns[position])
        present = pc.not_equal(columns[position], "").to_numpy()
        filled += present
        ends[present] = position + 1
    if not len(data := np.flatnonzero(filled)):
        raise ValueError("it is empty.")

    def cells(row: int) -> list[str]:
        return [column[row].as_py() for column in columns]

    def skip(rows: np.ndarray, reason: str) -> np.ndarray:
        if len(rows):
            start = " ".join(filter(None, cells(rows[0])))[:40]
            notes.append(f"Not scored, as {reason}: {name_rows(rows + 1)} ({start!r}).")
        return data[~np.isin(data, rows)]

    header = options.header_row - 1 if options.header_row else None
    start = options.header_row or 0
    if options.header_row is None:
        top = data[: max(8, min(200, 20_000 // len(columns)))]
        found, first = _find_header([cells(row) for row in top])
        header, start = None if found is None else top[found], top[first - 1] + 1 if first else 0
        if header is None:
            notes.append("No header was found, so the columns are numbered. If there is one, give --header-row.")
    data = data[data != header]
    data = skip(data[data < start], "text above the data")
    if len(data) and np.median(filled[data]) > 1:
        lone = data[(filled[data] == 1) & ((np.median(filled[data]) > 2) | (data == data[-1]))]
        texts = (columns[ends[row] - 1][row].as_py() for row in lone)
        data = skip(lone[np.array([not number(text) for text in texts], bool)], "a note")
    if not len(data):
        raise ValueError("it has no rows of data below its header. Is it cut off, or is --header-row wrong?")
    data = skip(data[where(columns[0], r"^sub-?total\b")[data]], "a subtotal")
    while len(data) > 2 and _is_total(columns, data):
        data = skip(data[-1:], "a total")

    names = [f"column {position + 1}" for position in range(len(columns))] if header is None else cells(header)
    if header is not None:
        same = data[pc.equal(columns[ends[header] - 1], names[ends[header] - 1]).to_numpy()[data]]
        data = skip(same[np.array([cells(row) == names for row in same], bool)], "a repeated header")
    if widths is not None and len(data):
        width = widths[data[0] if header is None else header]
        if header is not None and (widths[data] == width + 1).all() and (ends[data] > width).any():
            keys = columns[0].take(data[:100]).to_pylist()
            if all(key == str(row) or not number(key) for row, key in enumerate(keys, 1)):
                names, width = ["", *names[:-1]], width + 1  # R leaves out the name of its row names
                notes.append("The header is one name short, so the first column was taken to have none.")
        elif names[0] == "#" and (widths[data] == width - 1).all():
            names, width = [*names[1:], ""], width - 1  # NumPy writes its header as a comment
        _check_widths(widths[data], ends[data], min(width, max(ends[data].max(), ends[header or 0])), data + 1, notes)
    if not len(data):
        raise ValueError("it has no rows of data.")
    if len(blank := np.flatnonzero(filled[data[0] : data[-1]] == 0)):
        notes.append(f"Not scored, as empty: {name_rows(blank + data[0] + 1)}.")
    kept = {}
    for given, name in zip(names, unique_names(names, notes), strict=True):
        column = columns.pop(0)
        column = column[data[0] : data[-1] + 1] if data[-1] - data[0] < len(data) else column.take(data)
        if (given and header is not None) or pc.any(pc.not_equal(column, "")).as_py() or (header is None and columns):
            kept[name] = column
    return Frame(columns=kept, rows=data + 1, named=header is not None)
