"""Text files as people save them: each gives its clean twin's table."""

import csv
import gzip

import pytest

from tests.tables.samples import CLEAN, HEADER, ROWS, check_sample, text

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


@pytest.mark.parametrize("kind", BYTES)
def test_ways_to_save_text(read, kind):
    check_sample(read(BYTES[kind], "fraud"))


def test_gzip(read):
    check_sample(read(gzip.compress(CLEAN.encode()), "fraud", name="file.csv.gz"))


@pytest.mark.parametrize("end", ["", "\n"])
@pytest.mark.parametrize("odd", [['"see you'], ['"see you', "at noon", "or so", 'a pipe of 5"'], ['"one', '"two']])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_stray_quotes_between_tabs_are_text(read, odd, place, end):
    notes = ["a b", "c d", "e f", "g h"]
    notes[place:place] = odd
    table = read("n\tnote\n" + "\n".join(f"{row}.5\t{note}" for row, note in enumerate(notes)) + end)
    assert table.ids == {"note": notes}


def test_quoted_cells_between_tabs_keep_their_tabs_and_lines(read):
    notes = ["a\tb", "two\nlines", 'say "hi"', "a\n\nparagraph", "plain", "more", "last"]
    table = read(text([["n", "note"], *([row + 0.5, note] for row, note in enumerate(notes))], delimiter="\t"))
    assert table.ids == {"note": notes}
