"""What a column is taken for."""

import pytest

from tests.tables.samples import said, text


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
