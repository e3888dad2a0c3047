"""Workbooks."""

import datetime

import openpyxl
import pytest

from tests.tables.samples import said, workbook
from torch_mcde.tables import ReadOptions, read_table


def test_typed_cells_and_sheets(tmp_path):
    day = datetime.datetime(2024, 1, 31)
    data = [["id", "day", "a", "b", "ok"], [1001, day, 1.125, "0,5", True], [1007, day, 2.375, "1,5", False]]
    table = read_table(workbook(tmp_path / "a.xlsx", notes=[["Made by sales"]], data=data))
    assert table.values.tolist() == [[1.125, 0.5, 1], [2.375, 1.5, 0]]
    assert table.ids == {"id": ["1001", "1007"], "day": ["2024-01-31"] * 2}
    path = workbook(tmp_path / "b.xlsx", May=[["a"], [1], [2]], June=[["a"], [3], [4]])
    with pytest.raises(ValueError, match="--sheet with one of: May, June"):
        read_table(path)
    assert read_table(path, options=ReadOptions(sheet="june")).values.tolist() == [[3], [4]]


def test_durations_of_over_a_day(tmp_path):
    data = [["took"], [datetime.timedelta(hours=2)], [datetime.timedelta(hours=26, seconds=5)]]
    assert read_table(workbook(tmp_path / "a.xlsx", data=data)).values.tolist() == [[7200], [93605]]


def test_a_formula_without_a_value_is_not_taken_for_an_empty_cell(tmp_path):
    table = read_table(workbook(tmp_path / "a.xlsx", data=[["a", "b"], [1, "=A2*2"], [2, "=A3*2"]]))
    assert table.names == ["a"]
    assert said(table, "formula")


def test_cells_merged_down_a_column_all_have_its_value(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "notes"
    sheet = book.create_sheet("data")
    rows = [["north", 5, 1.5], [None, None, 2.5], [None, 7, 3.5], ["south", None, 4.5], [None, None, 5.5]]
    for row in [["Heat by site"], [], ["site", "limit", "heat"], [], *rows]:
        sheet.append(row)
    for cells in ["A1:C2", "A3:A4", "A5:A7", "A8:A9", "B5:B6", "B7:B9"]:
        sheet.merge_cells(cells)
    book.save(tmp_path / "a.xlsx")
    table = read_table(tmp_path / "a.xlsx")
    assert (table.names, table.rows) == (["site=north", "site=south", "limit", "heat"], [5, 6, 7, 8, 9])
    assert table.values[:, :3].tolist() == [[1, 0, 5], [1, 0, 5], [1, 0, 7], [0, 1, 7], [0, 1, 7]]
