"""The tables of pandas, Polars and Arrow."""

import decimal
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from torch_mcde.tables.frames import read_frame, read_numbers

LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "table": pa.Table.from_pandas,
    "batch": pa.RecordBatch.from_pandas,
}


@pytest.fixture(params=LIBRARIES)
def convert(request):
    return LIBRARIES[request.param]


def mixed():
    columns = {
        "order id": [7, 3, 9, 4, 5],
        "site": ["North", "South", None, "North", "South"],
        "grade": pd.Categorical(["a", "A", None, "NA", "a"]),
        "count": pd.array([1, 3, None, 9, 3], "Int64"),
        "ok": pd.array([True, False, None, True, True], "boolean"),
        "when": pd.date_range("2024-01-01", periods=5, tz="UTC"),
        "took": pd.to_timedelta([1.5, 60, None, 2, 4], unit="s"),
        "nothing": np.nan,
    }
    return pd.DataFrame(columns, index=[9, 4, 7, 2, 0])


def test_columns_get_their_roles(convert):
    table = read_frame(convert(mixed()))
    assert table.names == [
        *["site=(missing)", "site=north", "site=south"],
        *["grade=(missing)", "grade=A", "grade=a", "grade=na"],
        *["count", "ok", "took"],
    ]
    assert table.values[:4].tolist() == [
        [0, 1, 0, 0, 0, 1, 0, 1, 1, 1.5],
        [0, 0, 1, 0, 1, 0, 0, 3, 0, 60],
        [1, 0, 0, 1, 0, 0, 0, 3, 1, 3],
        [0, 1, 0, 0, 0, 0, 1, 9, 1, 2],
    ]
    assert table.rows == [0, 1, 2, 3, 4]
    assert table.schema["ids"] == ["order id", "when", "nothing"]
    assert table.unknown_cells == {name: {2: "(missing)"} for name in ["count", "ok", "took"]}


def test_a_schema_finds_its_columns_by_name(convert):
    fitted = read_frame(mixed())
    later = mixed().iloc[::-1, ::-1].drop(columns="when").assign(tags=[[1]] * 5, more=np.inf)
    later["took"] = later["took"].astype("timedelta64[ms]")
    assert torch.equal(read_frame(convert(later), fitted.schema).values, fitted.values.flip(0))
    assert torch.equal(read_frame(convert(mixed()[2:3]), fitted.schema).values, fitted.values[2:3])
    assert read_frame(convert(later[:1].assign(site="East")), fitted.schema).unknown_cells == {"site": {0: "East"}}
    with pytest.raises(ValueError, match="lacks the fitted column site, count"):
        read_frame(convert(later.drop(columns=["site", "count"])), fitted.schema)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_numbers_alone_are_like_an_array(convert, dtype):
    x = np.c_[np.arange(12), np.random.default_rng(0).normal(size=12) * 1e20, np.arange(12) / 7].astype(dtype)
    frame = convert(pd.DataFrame(x, columns=["id", "date", "a"]))
    for values in (read_frame(frame).values, read_numbers(frame)[0]):
        assert values.numpy().dtype == dtype
        assert (values.numpy() == x).all()


def test_later_numbers_are_not_rounded_to_the_fitted_precision():
    frame = pd.DataFrame({"a": [0.1, 0.2, 0.3]})
    assert read_frame(frame, read_frame(frame.astype("float32")).schema).values[:, 0].tolist() == [0.1, 0.2, 0.3]


def test_what_only_pandas_has():
    frame = pd.DataFrame(
        {
            0: pd.arrays.SparseArray([0, 0, 2.5], fill_value=0),
            1: [decimal.Decimal("0.1"), decimal.Decimal("2"), decimal.Decimal("3")],
            ("a", "b"): pd.array([1, 2.5, 3], object),
            3: np.float16([1, 2, 3]),
            4: [True, False, True],
        }
    )
    expected = [[0, 0.1, 1, 1, 1], [0, 2, 2.5, 2, 0], [2.5, 3, 3, 3, 1]]
    assert read_frame(frame).values.tolist() == expected
    assert read_numbers(frame)[0].tolist() == expected
    assert read_numbers(frame)[1] == ["0", "1", "('a', 'b')", "3", "4"]

    frame = pd.DataFrame({"size": pd.cut([1, 7, 2], [0, 5, 10]), "month": pd.period_range("2024", periods=3, freq="Q")})
    table = read_frame(frame.assign(a=[1, "n/a", 2.5]))
    assert (table.names, table.values[1].tolist()) == (["size=(0, 5]", "size=(5, 10]", "a"], [0, 1, 1.75])


def test_integer_categories_are_found_among_later_floats():
    schema = read_frame(pd.DataFrame({"floor": pd.Categorical([1, 2, 2])})).schema
    table = read_frame(pd.DataFrame({"floor": [2, np.nan, 1, 5]}), schema)
    assert table.values.tolist() == [[0, 1], [0, 0], [1, 0], [0, 0]]
    assert table.unknown_cells == {"floor": {1: "(missing)", 3: "5"}}


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"a": [1, np.inf, 2]}), "'a' must be finite, but has an infinite value in row 1"),
        (pd.DataFrame({"a": [[1], [2]]}), "'a' holds nested values"),
        (pd.DataFrame({"a": [[1], "x"]}), "'a' holds nested values"),
        (pl.DataFrame({"a": [{"b": 1}]}), "'a' holds nested values"),
        (pl.DataFrame({"a": [object()]}), "'a' holds Python objects"),
        (pd.DataFrame({"a": [1j]}), "'a' holds complex numbers"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), "more than one column is called a"),
        (pd.DataFrame(), "no columns"),
        (pl.LazyFrame({"a": [1]}), "a LazyFrame is not a table"),
    ],
)
@pytest.mark.parametrize("read", [read_frame, read_numbers])
def test_refusals(read, frame, message):
    with pytest.raises(ValueError, match=message):
        read(frame)


@pytest.mark.parametrize(
    ("cells", "message"), [(["1,234", "2,500"], "Convert the column"), (["Ada", "Bo"], "categorical"), ([], "no rows")]
)
def test_refusals_name_no_flag(cells, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read_frame(pd.DataFrame({"a": cells}))
    assert "--" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("grade", "holds categories"),
        ("site", "holds text"),
        ("when", "holds dates"),
        ("took", "holds durations"),
        ("count", r"gap \(NaN\) in row 2"),
        ("ok", r"gap \(NaN\) in row 2"),
    ],
)
def test_what_has_no_density(convert, name, message):
    with pytest.raises(ValueError, match=f"'{name}' .*{message}.* Drop"):
        read_numbers(convert(mixed()), ["order id", name])


def test_numbers_by_name(convert):
    frame = convert(pd.DataFrame({"a": [1, 2], "note": ["x", "y"], "b": ["0.5", "4"]}))
    values, names = read_numbers(frame, ["b", "a"])
    assert (values.tolist(), names) == ([[0.5, 1], [4, 2]], ["b", "a"])
    with pytest.raises(ValueError, match="lacks the fitted column c"):
        read_numbers(frame, ["a", "c"])


def test_a_pickle_from_before_unknown_cells():
    table = read_frame(mixed())
    del vars(table)["unknown_cells"]
    assert pickle.loads(pickle.dumps(table)).unknown_cells == {}
