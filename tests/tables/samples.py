"""One table of orders, one small array, and ways to write and check them."""

import csv
import io

import numpy as np
import openpyxl
import torch

HEADER = ["order_id", "date", "region", "weight", "amount", "delta", "paid", "note", "fraud"]
ROWS = [
    ["A-1", "2024-01-31", "Zürich", "2.5", "1234.5", "-1.5", "true", "left at the door, twice", "0"],
    ["A-2", "2024-02-01", "North", "3.25", "20000.25", "0.5", "false", "", "0"],
    ["A-3", "2024-02-01", "North", "", "999.75", "-2", "true", "José's", "1"],
    ["A-4", "2024-01-31", "Zürich", "4", "15.5", "3", "true", "late", "0"],
    ["A-5", "2024-01-31", "North", "1.5", "4321", "0", "false", "wet", "0"],
    ["A-6", "2024-02-01", "North", "7", "88", "1", "false", "torn", "1"],
]
NAMES = ["region=north", "region=zürich", "weight", "amount", "delta", "paid"]
VALUES = [
    [0, 1, 2.5, 1234.5, -1.5, 1],
    [1, 0, 3.25, 20000.25, 0.5, 0],
    [1, 0, 3.25, 999.75, -2, 1],
    [0, 1, 4, 15.5, 3, 1],
    [1, 0, 1.5, 4321, 0, 0],
    [1, 0, 7, 88, 1, 0],
]
X = np.array([[0, 1.5], [1, 2.5], [2, 0.25]])
Y = np.array([0, 0, 1])


def text(rows, **dialect):
    file = io.StringIO()
    csv.writer(file, lineterminator="\n", **dialect).writerows(rows)
    return file.getvalue()


def column(name, cells):
    """A file with these cells, which spaces set apart, beside a column z of whole numbers."""
    return text([[name, "z"], *([cell, 7 * i % 5 + 2] for i, cell in enumerate(cells.split()))])


CLEAN = text([HEADER, *ROWS])


def spelled(names, spell):
    """The sample, with the filled cells of these columns written another way."""
    rows = ([spell(x) if x and name in names.split() else x for name, x in zip(HEADER, r, strict=True)] for r in ROWS)
    return [HEADER, *rows]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def save(name, content):
    if name.endswith(".pt"):
        torch.save(content, name)
    elif name.endswith(".npz"):
        np.savez_compressed(name, **content)
    else:
        np.save(name, content)
    return name


def said(table, phrase):
    return any(phrase in note for note in table.notes)


def check_sample(table):
    assert [name.lower() for name in table.names] == NAMES
    assert table.values.tolist() == VALUES
    assert table.labels.tolist() == [0, 0, 1, 0, 0, 1]
    assert next(iter(table.ids.values())) == [row[0] for row in ROWS]
