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
        *(
            (name, [str(i * i + 3) for i in range(12)], [name])
            for name in ["amount_paid", "Bid", "uric acid", "heat index", "Reynolds number", "minutes on phone"]
        ),
        *((name, [str(i * i + 3) for i in range(12)], []) for name in ["jobid", "row_index", "key", "invoice no"]),
        ("phone", [str(5550100 + i * i) for i in range(12)], []),
        ("phone", ["Pixel 8", "iPhone"] * 6, ["phone=iphone", "phone=pixel 8"]),
        ("key", ["3", "7", "11"] * 4, ["key"]),
        ("age", [str(i) for i in range(20, 32)], ["age"]),
        ("grade", ["N", "F"] * 6, ["grade=f", "grade=n"]),
        ("grade", ["Y", "N", "T"] * 4, ["grade=n", "grade=t", "grade=y"]),
        ("late", ["Y", "", ""] * 4, ["late=(missing)", "late=y"]),
        ("seat", ["1A", "2A", "7A"] * 4, ["seat=1a", "seat=2a", "seat=7a"]),
        ("race", ["800m", "5k"] * 6, ["race=5k", "race=800m"]),
        ("damage", ["None", "light", ""] * 4, ["damage=(missing)", "damage=light", "damage=none"]),
        ("start", ["9:30", "14:05"] * 6, []),
        ("remark", ["NA"] * 9 + ["wet", "torn", "late"], []),
    ],
)
def test_roles(read, name, cells, names):
    table = read(text([[name, "a"], *([cell, i / 4] for i, cell in enumerate(cells))]))
    assert table.names == [*names, "a"]
    assert table.ids == ({} if names else {name: cells})
