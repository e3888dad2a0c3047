"""A later table gets the features of an earlier one."""

import json

import numpy as np
import pytest

from tests.tables.samples import CLEAN, HEADER, ROWS, VALUES, X, said, save, text
from torch_mcde.tables import read_table


def test_the_schema_of_version_1(read):
    """Run folders hold such schemas, so every later release must follow this one."""
    schema = {
        "version": 1,
        "features": [{"name": "c", "categories": ["", "red"]}, {"name": "Net mass", "fill": 2.0, "unit": "kg"}],
        "ids": ["id"],
        "dtype": "float32",
        "unused": ["y"],
    }
    fitted = read("id,c,Net mass,y\nu,red,1 kg,0\nv,,2 kg,0\nw,Red,6 kg,1\n", "y")
    spelled = schema["features"][0] | {"spellings": ["(missing)", "red"]}
    sized = schema["features"][1] | {"size": 2.0}
    assert json.loads(json.dumps(fitted.schema)) == schema | {"version": 2, "features": [spelled, sized]}
    table = read("net_mass,more,C,ID\n,1,blue,p\n9,2,RED,q\n", columns=schema)
    assert (table.names, table.values.tolist()) == (fitted.names, [[0, 0, 2], [0, 1, 9]])
    assert table.ids == {"ID": ["p", "q"]}
    assert said(table, "in no fitted category, in row 2 ('blue')")
    assert said(table, "not in the saved run: more")
    for content, message in [("c,mass\nred,1\n", "column Net mass"), ("c,Net mass\nred,1 lb\nred,2 lb\n", "in kg")]:
        with pytest.raises(ValueError, match=message):
            read(content, columns=schema)
    with pytest.raises(ValueError, match="format version 3"):
        read(CLEAN, columns=schema | {"version": 3})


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


def test_an_array_with_an_empty_column_fits_its_own_schema():
    table = read_table(save("a.npy", np.insert(X, 1, np.nan, axis=1)))
    assert read_table("a.npy", columns=table.schema).values.tolist() == X.tolist()


def test_a_text_that_never_changed_is_a_category(read):
    fitted = read("a,status\n1.5,running\n2.5,Running\n3.5,running\n")
    later = read("a,status\n1.5,running\n2.5,crashed\n", columns=fitted.schema)
    assert later.values.tolist() == [[1.5, 1], [2.5, 0]]
    assert later.unknown_cells == {"status": {1: "crashed"}}
    assert read("a\n1.5\n", columns=fitted.schema).values.tolist() == [[1.5, 1]]
