"""What one cell's text means."""

import pytest

from torch_mcde.tables.cells import parse_number, proven_mark, to_word


@pytest.mark.parametrize(
    ("cell", "number"),
    [
        ("1'234.5", (1234.5, "")),
        ("1 234,5", (1234.5, "")),
        ("1,23,456", (123456, "")),
        ("5-", (-5, "")),
        ("$-5", (-5, "$")),
        ("$ -", (0, "$")),
        ("90 km/h", (90, "km/h")),
        ("50%", (0.5, "")),
        ("(5", None),
        ("1,23,4", None),
        ("about 5", None),
    ],
)
def test_spellings_of_numbers(cell, number):
    assert parse_number(cell) == number


def test_only_a_number_that_fits_one_mark_proves_it():
    assert [proven_mark(cell) for cell in ["2,5", "1,234.5", "1,234", "12", "a,b"]] == [",", ".", None, None, None]


def test_words():
    assert [to_word(cell) for cell in [" Two  Words.", "ＡＢ", "#REF!", "--"]] == ["two words", "ab", "", ""]
