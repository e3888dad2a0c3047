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
