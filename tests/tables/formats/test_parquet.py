"""Parquet files."""

import decimal

import pandas as pd

from torch_mcde.tables import read_table


def test_parquet_types():
    frame = pd.DataFrame(
        {
            "account_id": [2**60 + 1, 2**60 + 3, 5, 6],
            "when": pd.date_range("2024-01-01", periods=4, tz="UTC"),
            "count": pd.array([1, None, 3, 9], "Int64"),
            "price": [decimal.Decimal(x) for x in ("1.125", "2.250", "3.375", "4.500")],
            "local": ["0,5", "1,5", None, "2,5"],
            "ok": [True, False, True, True],
            "kind": pd.Categorical(["a", "b", "a", "b"]),
            "vector": [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0], [7.0, 8.0]],
            "tags": [["x"], [], ["x", "y"], None],
            "nothing": None,
            "y": [False, False, True, False],
        },
        index=[9, 4, 7, 2],
    )
    frame.to_parquet("a.parquet")
    table = read_table("a.parquet", label="y")
    assert table.names == ["count", "price", "local", "ok", "kind=a", "kind=b", "vector[0]", "vector[1]"]
    assert table.values[:2].tolist() == [[1, 1.125, 0.5, 1, 1, 0, 1, 2], [3, 2.25, 1.5, 0, 0, 1, 3, 4]]
    assert table.ids["account_id"][0] == str(2**60 + 1)
    assert table.ids["__index_level_0__"] == ["9", "4", "7", "2"]
    assert (table.rows, table.labels.tolist()) == ([0, 1, 2, 3], [0, 0, 1, 0])
    assert all(name in " ".join(table.notes) for name in frame.columns)
