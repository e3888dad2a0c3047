"""Titles, headers, units and totals: each layout gives its clean twin's table."""

import pytest

from tests.tables.samples import HEADER, ROWS, check_sample, said, spelled, text, workbook
from torch_mcde.tables import read_table

GRIDS = {
    "title": [["Orders, by day"], [], HEADER, *ROWS],
    "details": [["Rows", "6"], ["Made by", "sales"], HEADER, *ROWS],
    "group names": [["Order", "", "", "Values", "", "", "", "", ""], HEADER, *ROWS],
    "units": [HEADER, ["", "", "", "kg", "$", "-", "", "", "-"], *ROWS],
    "units without letters": [HEADER, ["", "", "", "-", "-", "-", "", "", "-"], *ROWS],
    "offset": [[], *(["", *row] for row in [HEADER, *ROWS])],
    "empty rows": [HEADER, *ROWS[:2], [], [" "], [""] * 9, *ROWS[2:], [""] * 9],
    "total": [HEADER, *ROWS, ["Total", "", "", "18.25", "26659", "1", "", "", "2"], ["Source: the shop"]],
    "total without a caption": [HEADER, *ROWS, ["", "", "", "18.25", "26659", "", "", "", ""]],
    "subtotal": [HEADER, *ROWS[:2], ["Subtotal", "", "", "5.75", "", "-1", "", "", ""], *ROWS[2:]],
    "subtotal in a margin": [
        ["", *row] for row in [HEADER, *ROWS[:2], ["", "Subtotal", "", "5.75", "", "", "", "", ""], *ROWS[2:]]
    ],
    "totals of groups": [
        HEADER,
        *ROWS[:2],
        ["", "", "Early total", "5.75", "21234.75", "", "", "", ""],
        *ROWS[2:],
        ["", "", "Late total", "12.5", "5424.25", "", "", "", ""],
        ["Total sales", "", "", "18.25", "26659", "", "", "", ""],
    ],
    "headings": [HEADER, ["", "", "Zürich", *[""] * 6], *ROWS],
    "repeated header": [HEADER, *ROWS[:3], HEADER, *ROWS[3:]],
    "names": [[f" {name.upper()} " for name in HEADER], *ROWS],
    "line breaks": spelled("note", lambda x: f'{x}\n"1,2"'),
    "decimal comma": spelled("weight amount delta", lambda x: x.replace(".", ",")),
    "thousands commas": spelled("amount", lambda x: f"{float(x):,}"),
    "thousands points": spelled("amount", lambda x: f"{float(x):,}".translate(str.maketrans(",.", ".,"))),
    "thousands spaces": spelled("amount", lambda x: f"{float(x):,}".translate(str.maketrans(",.", "\u202f,"))),
    "currency": spelled("amount delta", lambda x: f"${float(x):,.2f}"),
    "unit": spelled("weight", lambda x: f"{x} kg"),
    "percent": spelled("delta", lambda x: f"{float(x):.0%}"),
    "brackets": spelled("delta", lambda x: f"({x[1:]})" if "-" in x else x),
    "trailing minus": spelled("delta", lambda x: f"{x[1:]}-" if "-" in x else x),
    "typeset": spelled("delta", lambda x: x.translate(str.maketrans("-15", "−１５"))),
    "exponents": spelled("amount fraud", lambda x: f"{float(x):.8E}"),
    "yes and no": spelled("paid fraud", lambda x: "Yes" if x in ("true", "1") else "NO"),
    "local dates": spelled("date", lambda x: ".".join(x.split("-")[::-1])),
    "named months": spelled("date", lambda x: f"{x[-2:]} Jan 2024"),
    "serial dates": spelled("date", lambda x: f"453{x[-2:]}"),
    "category spellings": [HEADER, [x.replace("Zürich", " ZU\u0308RICH.") for x in ROWS[0]], *ROWS[1:]],
    **{
        f"missing as {gap}": [HEADER, *([x or gap for x in row] for row in ROWS)]
        for gap in ["NA", "n/a", "NULL", "nan", "-", "?", ".", "\\N", "#DIV/0!"]
    },
}


@pytest.mark.parametrize("kind", GRIDS)
def test_ways_to_fill_a_sheet(read, tmp_path, kind):
    check_sample(read(text(GRIDS[kind]), "fraud"))
    check_sample(read(text(GRIDS[kind], delimiter=";"), "fraud"))
    check_sample(read_table(workbook(tmp_path / "file.XLSX", data=GRIDS[kind]), label="fraud"))


def test_every_column_and_skipped_row_is_in_the_notes(read):
    table = read(text([["Orders"], HEADER, ROWS[0], [], *GRIDS["total"][2:]]), "fraud")
    assert table.rows == [3, 5, 6, 7, 8, 9]
    assert all(
        said(table, phrase) for phrase in [*HEADER, "row 1 ('Orders')", "empty: row 4", "total: row 10", "row 11"]
    )


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("1.5,2\n3,4\n", ["column 1", "column 2"], [[1.5, 2], [3, 4]]),
        ("A title\n1.5,2\n3,4\n5,6\n", ["column 1", "column 2"], [[1.5, 2], [3, 4], [5, 6]]),
        ("1.5e0  2\n 3 4\n", ["column 1", "column 2"], [[1.5, 2], [3, 4]]),
        ("1,5;2,5\n3,5;4,5\n", ["column 1", "column 2"], [[1.5, 2.5], [3.5, 4.5]]),
        ("NA,2\n3,4\n", ["column 1", "column 2"], [[3, 2], [3, 4]]),
        ("# a b\n1 2\n4 5\n", ["a", "b"], [[1, 2], [4, 5]]),
        ("Year,2024,,\n,a,b,c\nx,1,3,1\ny,2,1,1\n", ["a", "b", "c"], [[1, 3, 1], [2, 1, 1]]),
        ("id,10%,90%\nx,1,3\ny,2,5\n", ["10%", "90%"], [[1, 3], [2, 5]]),
        ("id,400,410,420\nx,0.5,1,2\ny,2,5,1\n", ["400", "410", "420"], [[0.5, 1, 2], [2, 5, 1]]),
        ("1\n5\n2\n", ["column 1"], [[1], [5], [2]]),
        ("net weight\n1.5\n2\n", ["net weight"], [[1.5], [2]]),
        ("Pumps\n\nflow\n1.5\n2\n3\n", ["flow"], [[1.5], [2], [3]]),
        ("weight\n1,5\n2\n3,25\n", ["weight"], [[1.5], [2], [3.25]]),
        ("0,1\n0.5,2\n3,4\n", ["0", "1"], [[0.5, 2], [3, 4]]),
        ("0,1\n5,2\n3,4\n", ["column 1", "column 2"], [[0, 1], [5, 2], [3, 4]]),
        (",a\n0,1.5\n1,2\n", ["a"], [[1.5], [2]]),
        ("Unnamed: 0,a\n7,1.5\n3,2\n", ["a"], [[1.5], [2]]),
        ("land,2019,2020\nPeru,5,2\nChad,3,4\n", ["2019", "2020"], [[5, 2], [3, 4]]),
        ("a,a,\n1,2,3\n4,5,6\n", ["a", "a (2)", "unnamed 3"], [[1, 2, 3], [4, 5, 6]]),
        ("a,b,c\n1,2,\n4,5,\n", ["a", "b"], [[1, 2], [4, 5]]),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n", ["a", "b", "c"], [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("userID,zip,part,a\n7,10115,00123,1\n3,80331,04567,2\n", ["a"], [[1], [2]]),
        ("a;b\n1.234;0,5\n2.500;1,5\n", ["a", "b"], [[1234, 0.5], [2500, 1.5]]),
        ("a;b\n1.125;0.5\n2.500;1.5\n", ["a", "b"], [[1.125, 0.5], [2.5, 1.5]]),
        ('a,b\n"1,234",5\n"2,500",7\n', ["a", "b"], [[1234, 5], [2500, 7]]),
        ("a,b\n$5,1\n$ -,2\n($7),3\n", ["a", "b"], [[5, 1], [0, 2], [-7, 3]]),
        ("c\nred\nblue\nred\nblue\n", ["c=blue", "c=red"], [[0, 1], [1, 0], [0, 1], [1, 0]]),
        ("c,a\nred,1\n,2\nred,3\n", ["c=(missing)", "c=red", "a"], [[0, 1, 1], [1, 0, 2], [0, 1, 3]]),
        (
            "firm,a\nTotal,1\nBP,5\nBP,2\nTotal,3\n",
            ["firm=bp", "firm=total", "a"],
            [[0, 1, 1], [1, 0, 5], [1, 0, 2], [0, 1, 3]],
        ),
    ],
)
def test_small_files(read, content, names, values):
    table = read(content)
    assert (table.names, table.values.tolist()) == (names, values)


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("name,a\nx,1\ny,5\nMean,2\n", [2, 3, 4]),
        ("name,a\nx,1\ny,5\nMean,3\n", [2, 3]),
        ("name,a\nx,1\ny,5\nz,1\nTotal,7\nAverage,2.3\n", [2, 3, 4]),
        ("firm,a\nBP,1\nShell,5\nTotal,3\n", [2, 3, 4]),
        ("test,a\nIron,1\nZinc,5\nTotal protein,7\n", [2, 3, 4]),
        ("a,b\n1,2\n1,1\n2,1\n4,4\n", [2, 3, 4, 5]),
        ("a,b\n110,2.5\n170,1\n205,1\n485,4.5\n", [2, 3, 4]),
        ("c,a,b\nred,1,2\nblue,3,1\nred,,\nblue,5,5\nred,2,2\n", [2, 3, 4, 5, 6]),
        ("c,a,b\nred,err,err\nblue,3,1\nred,1,1\nblue,5,5\n", [2, 3, 4, 5]),
        ("c,a,b\nred,torn,lost\nblue,3,1\nred,1,1\nblue,5,5\n", [2, 3, 4, 5]),
        ("err,1,2\n4,2,3\n7,5,6\n1,1,1\n", [1, 2, 3, 4]),
        ("torn,1.5,0.2,4\n4,2,3,1\n7,5,6,1\n1,1,1,2\n", [1, 2, 3, 4]),
        ("red,s\nblue,m\nred,s\nblue,m\nred,m\n", [1, 2, 3, 4, 5]),
        ("c,d\nred,s\nblue,m\nc,d\nred,s\nblue,m\n", [2, 3, 5, 6]),
        ("2019,2020\n1,2\n3,4\n", [2, 3]),
        ("2019,2020\n2001,2005\n1990,1999\n", [1, 2, 3]),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n1,2\n", [2, 3, 4, 5]),
    ],
)
def test_which_rows_are_data(read, content, rows):
    assert read(content).rows == rows


@pytest.mark.parametrize(
    ("content", "row"), [("id,a,b\nx,1,2\ny,,\nz,3,4\nw,5,1\n", 3), ("a,b\nerr,failed\n1,2\n4,5\n7,1\n3,3\n", 2)]
)
def test_a_row_without_values_is_not_taken_for_a_note_or_a_header(read, content, row):
    table = read(content)
    assert table.names == ["a", "b"]
    assert said(table, f"empty in every column that is used: row {row}")


def test_a_schema_knows_a_later_header(read):
    schema = read("10,5\n1,2\n3,4\n", header_row=1).schema
    assert read("5,10\n8,7\n", columns=schema).values.tolist() == [[7, 8]]
    schema = read("5,2\n3,4\n").schema
    assert read("0,1\n0.5,2\n", columns=schema).values.tolist() == [[0, 1], [0.5, 2]]


def test_a_long_file_with_a_title_and_late_surprises(read):
    rows = [[f"r{i}", i % 7, i % 5 + 0.5] for i in range(5000)]
    rows[4500][1] = "1,234.5"
    table = read(text([["Title"], ["id", "a", "b"], *rows]))
    assert table.values.tolist() == [[1234.5 if i == 4500 else i % 7, i % 5 + 0.5] for i in range(5000)]
    assert table.rows == list(range(3, 5003))
