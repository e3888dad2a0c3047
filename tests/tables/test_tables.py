"""Text files and workbooks as people save them: each gives its clean twin's table, or names the way out."""

import csv
import datetime
import gzip
import io
import json
import subprocess
import sys

import openpyxl
import pytest
import torch

from torch_mcde.tables import ReadOptions, read_table, write_scores
from torch_mcde.tables.table import LIMITS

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


def text(rows, **dialect):
    file = io.StringIO()
    csv.writer(file, lineterminator="\n", **dialect).writerows(rows)
    return file.getvalue()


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


@pytest.fixture
def read(tmp_path):
    def read(content, label=None, columns=None, name="file.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / name, label=label, columns=columns, options=ReadOptions(**options))

    return read


def said(table, phrase):
    return any(phrase in note for note in table.notes)


def check_sample(table):
    assert [name.lower() for name in table.names] == NAMES
    assert table.values.tolist() == VALUES
    assert table.labels.tolist() == [0, 0, 1, 0, 0, 1]
    assert next(iter(table.ids.values())) == [row[0] for row in ROWS]


CLEAN = text([HEADER, *ROWS])
BYTES = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]},
    "stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 3),
    "no last line end": CLEAN.rstrip(),
    "nul": CLEAN.replace("North", "North\0", 1),
    "fence": f"```csv\n{CLEAN}```\n",
    "comments": f"# Exported: 2024-03-01\n# Rows, 6\n{CLEAN}",
    "sep line": "sep=|\n" + text([HEADER, *ROWS], delimiter="|"),
    "tabs": text([HEADER, *ROWS], delimiter="\t"),
    "all quoted": text([HEADER, *ROWS], quoting=csv.QUOTE_ALL),
    "space before a quote": CLEAN.replace(',"', ', "'),
    "space after a quote": CLEAN.replace('",', '" ,'),
    "inch mark": CLEAN.replace("late", '5" late').replace("torn", '7" torn'),
    "separator after each line": CLEAN.replace("\n", ",\n"),
    "separator after data only": text([HEADER, *([*row, ""] for row in ROWS)]),
    "separator after the header only": text([[*HEADER, ""], *ROWS]),
    "row count": CLEAN + "\n(6 rows affected)\n",
    "row names of R": text([HEADER[1:], *ROWS]),
}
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


@pytest.mark.parametrize("kind", BYTES)
def test_ways_to_save_text(read, kind):
    check_sample(read(BYTES[kind], "fraud"))


@pytest.mark.parametrize("kind", GRIDS)
def test_ways_to_fill_a_sheet(read, tmp_path, kind):
    check_sample(read(text(GRIDS[kind]), "fraud"))
    check_sample(read(text(GRIDS[kind], delimiter=";"), "fraud"))
    check_sample(read_table(workbook(tmp_path / "file.XLSX", data=GRIDS[kind]), label="fraud"))


def test_gzip(read):
    check_sample(read(gzip.compress(CLEAN.encode()), "fraud", name="file.csv.gz"))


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


@pytest.mark.parametrize("cell", ["about 2", "inf", "1e999", "5k", "1.2.3"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_one_bad_cell_is_named_and_filled(read, cell, place):
    cells = ["1", "2", "4", "5"]
    cells.insert(place, cell)
    table = read("a,b\n" + "".join(f"{x},{i}\n" for i, x in enumerate(cells)))
    assert table.values[:, 0].tolist() == [3 if x == cell else float(x) for x in cells]
    assert said(table, f"row {place + 2} ({cell!r})")


def test_mixed_units_are_not_compared(read):
    table = read("mass,a\n1 kg,1\n500 g,2\n2 kg,3\n750 g,4\n2 kg,5\n")
    assert table.names == ["a"]
    assert said(table, "a mix of numbers and text: mass")


@pytest.mark.parametrize(
    ("name", "cells", "names"),
    [
        ("rooms", ["1", "2", "1", "2", "1", "4+"] * 2, ["rooms=1", "rooms=2", "rooms=4+"]),
        ("site", ["Market 1", "Junction 2"] * 6, ["site=junction 2", "site=market 1"]),
        ("has_phone", ["0", "1"] * 6, ["has_phone"]),
        ("load", [*"12345123451", "9" * 17], ["load"]),
        ("card", [str(4 * 10**15 + i * i) for i in range(12)], []),
        ("ORDERID", [str(i * i) for i in range(12)], []),
        ("step", [str(i) for i in range(100, 112)], []),
        ("remark", ["NA"] * 9 + ["wet", "torn", "late"], []),
    ],
)
def test_roles(read, name, cells, names):
    table = read(text([[name, "a"], *([cell, i / 4] for i, cell in enumerate(cells))]))
    assert table.names == [*names, "a"]
    assert table.ids == ({} if names else {name: cells})


def test_a_row_with_no_values_is_named(read):
    table = read("id,day,a\nx,2024-01-01,1\ny,2024-01-02,NA\nz,2024-01-03,3\n")
    assert (table.rows, table.ids["id"]) == ([2, 4], ["x", "z"])
    assert said(table, "Not scored, as empty in every column that is used: row 3")


@pytest.mark.parametrize(
    ("cells", "dtype"),
    [
        ([0.1, 0.123456789012, 5.5], torch.float32),
        ([1e-8, 3e-8, 2e-8], torch.float32),
        ([16777217, 3, 5], torch.float64),
        ([52.520008, 52.520011, 52.520019], torch.float64),
        ([1e300, 1.5, 2.5], torch.float64),
        ([1e-60, 3e-60, 2e-60], torch.float64),
    ],
)
def test_precision(read, cells, dtype):
    values = read("a\n" + "\n".join(map(str, cells))).values
    assert values.dtype == dtype
    assert torch.equal(values[:, 0], torch.tensor(cells, dtype=dtype))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (",,\n,,\n", "it is empty"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "last row, 4, has 2 of 3 fields. Is the file cut off"),
        ("id,a,b\nx,2,3\ny,5,6\nz,8", "cut off"),
        ('a,b\n1,"x"\n2,"y', "quote in row 3 is not closed"),
        ('a,b\n1,"x\n2,y\n3,"z"\n', "quote in row 2 is not closed"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3 has more than the 2 fields"),
        ("a,b\n1,5,2\n3,5,4\n", "row 2 has more than the 2 fields"),
        ("a,b\n1,2,3\n4,5\n6,7\n", "row 2 has more than the 2 fields"),
        ("a;b\n1.234;5\n2.500;7\n", "'1.234' in row 2 of a may be a fraction or thousands. Give --decimal"),
        ("a\tb\n1,234\t5\n2,500\t7\n", "--decimal"),
        ("name\nAda\nBo\nCy\n", "no column of numbers or categories"),
        (bytes(range(256)) * 4, "not text"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=f"file.csv: .*{message}"):
        read(content)


def test_options_overrule_guesses(read):
    assert read("a;b\n1.250;5\n2.500;7\n", decimal=",").values[:, 0].tolist() == [1250, 2500]
    assert read("a;b\n1.250;5\n2.500;7\n", decimal=".").values[:, 0].tolist() == [1.25, 2.5]
    assert read("вес\n1\n2\n".encode("cp1251"), encoding="cp1251").names == ["вес"]
    assert read("a:b\n1:2\n3:4\n", separator=":").values.tolist() == [[1, 2], [3, 4]]
    assert read("Pumps\n10,5\n1,2\n3,4\n", header_row=2, separator=",").names == ["10", "5"]
    assert read("0,1\n0.5,2\n", header_row=0).rows == [1, 2]
    table = read("id,a,b\n7,01,2\n3,3,4\n", id_column=["A"], feature_column=["id"])
    assert (table.names, table.ids) == (["id", "b"], {"a": ["01", "3"]})
    for option, value in [("encoding", "x"), ("separator", "ab"), ("decimal", ";"), ("header_row", 99)]:
        with pytest.raises(ValueError, match="--" + option.replace("_", "-")):
            read(CLEAN, **{option: value})


@pytest.mark.parametrize("limit", LIMITS)
def test_limits(read, monkeypatch, limit):
    monkeypatch.setitem(LIMITS, limit, 8)
    with pytest.raises(ValueError, match=f"more than 8 {limit}"):
        read(CLEAN)


def test_a_long_file_with_a_title_and_late_surprises(read):
    rows = [[f"r{i}", i % 7, i % 5 + 0.5] for i in range(5000)]
    rows[4500][1] = "1,234.5"
    table = read(text([["Title"], ["id", "a", "b"], *rows]))
    assert table.values.tolist() == [[1234.5 if i == 4500 else i % 7, i % 5 + 0.5] for i in range(5000)]
    assert table.rows == list(range(3, 5003))


@pytest.mark.parametrize(
    "pair",
    [
        "0 1",
        "0.0 1.0",
        "False TRUE",
        "no yes",
        "n o",
        "N Y",
        "normal anomaly",
        "inlier outlier",
        "normal. smurf.",
        "1 -1",
        " x",
    ],
)
def test_label_spellings(read, pair):
    normal, odd = pair.split(" ")
    table = read(f"a,Is Odd\n5,{normal}\n2,{odd}\n3,{normal}\n", "is_odd")
    assert (table.names, table.labels.tolist()) == (["a"], [0, 1, 0])


@pytest.mark.parametrize("cells", [("2", "4", "2"), ("B", "M", "B"), ("-1", "1", "-1"), ("0", "1", "")])
def test_unclear_labels(read, cells):
    content = "a,y\n5,{}\n2,{}\n3,{}\n".format(*cells)
    with pytest.raises(ValueError, match="--anomaly-value"):
        read(content, "y")
    assert read(content, "y", anomaly_value=[cells[1]]).labels.tolist() == [0, 1, 0]


def test_labels_without_a_header(read):
    table = read('1.5,2,"o"\n3,4,"n"\n5,1,"n"\n')
    assert (table.values.tolist(), table.labels.tolist()) == ([[1.5, 2], [3, 4], [5, 1]], [1, 0, 0])
    assert read("1.5,1\n3,0\n", "2").labels.tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"no column 'y'. Its columns are: column 1, column 2"):
        read("1.5,1\n3,0\n", "y")


def test_the_schema_of_this_release(read):
    """Run folders hold such schemas, so every later release must follow this one."""
    schema = {
        "version": 1,
        "features": [{"name": "c", "categories": ["", "red"]}, {"name": "Net mass", "fill": 2.0, "unit": "kg"}],
        "ids": ["id"],
        "dtype": "float32",
        "unused": ["y"],
    }
    fitted = read("id,c,Net mass,y\nu,red,1 kg,0\nv,,2 kg,0\nw,Red,6 kg,1\n", "y")
    assert json.loads(json.dumps(fitted.schema)) == schema
    table = read("net_mass,more,C,ID\n,1,blue,p\n9,2,RED,q\n", columns=schema)
    assert (table.names, table.values.tolist()) == (fitted.names, [[0, 0, 2], [0, 1, 9]])
    assert table.ids == {"ID": ["p", "q"]}
    assert said(table, "in no fitted category, in row 2 ('blue')")
    assert said(table, "not in the saved run: more")
    for content, message in [("c,mass\nred,1\n", "column Net mass"), ("c,Net mass\nred,1 lb\nred,2 lb\n", "in kg")]:
        with pytest.raises(ValueError, match=message):
            read(content, columns=schema)
    with pytest.raises(ValueError, match="format version 2"):
        read(CLEAN, columns=schema | {"version": 2})


def test_a_saved_schema_reads_any_single_row(read):
    schema = read(CLEAN, "fraud").schema
    for row, values in zip(ROWS, VALUES, strict=True):
        assert read(text([HEADER[::-1], row[::-1]]), columns=schema).values.tolist() == [values]


def test_a_saved_schema_never_mixes_up_columns(read):
    schema = read("x,X\n1,2\n3,4\n").schema
    assert read("X,x\n6,5\n", columns=schema).values.tolist() == [[5, 6]]
    with pytest.raises(ValueError, match="column x"):
        read("X,z\n6,5\n", columns=schema)
    with pytest.raises(ValueError, match="feature of the saved run"):
        read("X,x\n6,1\n", "x", columns=schema)
    with pytest.raises(ValueError, match="no header, and more columns"):
        read("9,1,2\n8,3,4\n", columns=read("1,2\n3,4\n").schema)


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


def test_a_formula_without_a_value_is_not_taken_for_an_empty_cell(tmp_path):
    table = read_table(workbook(tmp_path / "a.xlsx", data=[["a", "b"], [1, "=A2*2"], [2, "=A3*2"]]))
    assert table.names == ["a"]
    assert said(table, "formula")


def test_scores_lead_back_and_hold_no_formula(read, tmp_path):
    ids = ["=1+1", "@SUM(A1)", "-2+3", "-5", 'a,"b"\nc', "Zoë"]
    table = read(text([["score", "=x", "a", "y"], *([x, x, i, i % 2] for i, x in enumerate(ids))]), "y")
    path, scores = tmp_path / "scores.csv", torch.arange(6) - 2.5
    write_scores(path, table, scores, scores > 2, {"reason": ["+a"] * 6})
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["row", "input score", "'=x", "score", "anomaly", "label", "reason"]
    assert rows[0] == ["2", "'=1+1", "'=1+1", "-2.5", "0", "0", "'+a"]
    assert rows[5] == ["7", "Zoë", "Zoë", "2.5", "1", "1", "'+a"]
    assert [row[1] for row in rows[1:5]] == ["'@SUM(A1)", "'-2+3", "-5", 'a,"b"\nc']


def test_a_failed_write_keeps_the_earlier_scores(read, tmp_path):
    class Unwritable:
        def __str__(self):
            raise OSError("No space left on device")

    table, path = read("a\n1\n2\n"), tmp_path / "scores.csv"
    path.write_text("earlier")
    with pytest.raises(OSError, match="No space"):
        write_scores(path, table, torch.ones(2), torch.ones(2), {"more": [1, Unwritable()]})
    with pytest.raises(ValueError, match="3 values for 2 rows"):
        write_scores(path, table, torch.ones(3), torch.ones(2))
    assert path.read_text() == "earlier"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["file.csv", "scores.csv"]


def test_the_package_does_not_load_the_reader():
    code = "import sys, torch_mcde; print({'pandas', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
