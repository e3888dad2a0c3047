"""The notations of numbers, in a first file and in a later one."""

import pandas as pd
import pytest

from tests.tables.samples import column, said
from torch_mcde.tables import read_table
from torch_mcde.tables.schema import feature_columns


def first_feature(table):
    return pytest.approx(table.values[:, 0].tolist())


@pytest.mark.parametrize(
    ("name", "cells", "values"),
    [
        ("views", "950 1.2k 3.4k 2k 800 5k", [950, 1200, 3400, 2000, 800, 5000]),
        ("views", "950 1.2k 700", [950, 1200, 700]),
        ("views", "1.2K 35K", [1200, 35000]),
        ("views", "12 1.2K 3M 2bn 4m", [12, 1200, 3e6, 2e9, 4e6]),
        ("sales", "$1.5m -$2m $900", [1.5e6, -2e6, 900]),
        ("sales", "1,5k€ 2k€ 900€", [1500, 2000, 900]),
        ("temperature", "4K 77K", [4, 77]),
        ("inside", "293K 295 301K", [293, 295, 301]),
        ("depth", "5M 7M", [5, 7]),
        ("jump", "5m 7m", [5, 7]),
        ("current", "1A 2A 7A", [1, 2, 7]),
        ("draw", "1.5A 2A 7A", [1.5, 2, 7]),
        ("share", "5% 7% 6 0", [0.05, 0.07, 0.06, 0]),
        ("share", "5% 7% 0.06", [0.05, 0.07, 0.06]),
        ("share", "5 7 6%", [5, 7, 6]),
        ("share", "0.05 0.07 6%", [0.05, 0.07, 0.06]),
        ("price", "$5 $7 6% $9", [5, 7, 7, 9]),
        ("lap", "1:05 0:59.5 1:00:02", [65, 59.5, 3602]),
        ("time", "45:10 9:30", [2710, 570]),
        ("ok", "Y N yes False 1", [1, 0, 1, 0, 1]),
        ("ok", "T F T", [1, 0, 1]),
        ("count", "1 F 1 0 1", [1, 1, 1, 0, 1]),
        ("mass", "1kg n 1kg 1kg", [1, 1, 1, 1]),
        ("cells", "5 10³ 7 9", [5, 7, 7, 9]),
        ("mixed", "1,5 2,5 3.5", [1.5, 2.5, 3.5]),
    ],
)
def test_notations(read, name, cells, values):
    table = read(column(name, cells))
    assert (table.names, values) == ([name, "z"], first_feature(table))
    assert values == first_feature(read(column(name, cells), columns=table.schema))


@pytest.mark.parametrize(
    ("fitted", "later", "values"),
    [
        ("5% 7% 6%", "5 6", [0.05, 0.06]),
        ("5% 7% 6%", "0.05 0.06", [0.05, 0.06]),
        ("5% 7% 6%", "900%", [9]),
        ("-2% 0.01% 2%", "0.02", [0.02]),
        ("5 7 6", "5% 6%", [5, 6]),
        ("0.05 0.07", "5% 6%", [0.05, 0.06]),
        ("1.2k 950 3k", "2M 40", [2e6, 40]),
        ("800 950", "1.2k", [1200]),
        ("0 1 1", "no yes", [0, 1]),
        ("Y N Y", "F Y", [1, 1]),
        ("5 7 9", "N", [7]),
        ("5 7 9", "err", [7]),
    ],
)
def test_later_notations(read, fitted, later, values):
    assert values == first_feature(read(column("a", later), columns=read(column("a", fitted)).schema))


@pytest.mark.parametrize(
    ("fitted", "later", "message"),
    [
        ("1kg 2kg", "5lb", "numbers in kg"),
        ("$1 $2", "5%", r"numbers in \$"),
        ("1 2", "2024-01-31", "plain numbers"),
        ("45:10 1:05", "01:05:00", "durations with 2 fields"),
        ("5% 7%", "0.6", "--bare-percent points"),
    ],
)
def test_later_notations_that_are_refused(read, fitted, later, message):
    schema = read(column("a", fitted)).schema
    with pytest.raises(ValueError, match=message):
        read(column("a", later), columns=schema)


def test_the_flag_settles_a_bare_percentage(read):
    content = column("a", "5% 7% 0.5")
    with pytest.raises(ValueError, match=r"'0\.5'.*--bare-percent"):
        read(content)
    assert first_feature(read(content, bare_percent="points")) == [0.05, 0.07, 0.005]
    assert first_feature(read(content, bare_percent="fractions")) == [0.05, 0.07, 0.5]
    with pytest.raises(ValueError, match="--bare-percent must be"):
        read(content, bare_percent="yes")


def test_a_column_with_both_marks_cannot_settle_thousands(read):
    content = "a;b\n1,5;1\n2,5;2\n3.5;3\n1.250;4\n"
    with pytest.raises(ValueError, match=r"'1\.250' in row 5 .* --decimal"):
        read(content)
    assert first_feature(read(content, decimal=".")) == [1.5, 2.5, 3.5, 1.25]


@pytest.mark.parametrize(
    ("later", "value"),
    [("a\n1.250\n", 1250), ("a;b\n1,250;1\n", 1.25), ("a\tb\n1.250\t1\n", 1250), ("a,b\n1.250,0.5\n", 1.25)],
)
def test_a_schema_keeps_the_decimal_mark(read, later, value):
    assert read(later, columns=read("a\n900,5\n2000\n").schema).values.tolist() == [[value]]


def test_the_size_decides_between_the_saved_mark_and_the_separator(read):
    later = "a,b\n1.250,1\n"
    assert read(later, columns=read("a\n900,5\n2000\n").schema).values.tolist() == [[1250]]
    assert read(later, columns=read("a\n1,5\n2\n").schema).values.tolist() == [[1.25]]
    with pytest.raises(ValueError, match="--decimal"):
        read(later, columns=read("a\n40,5\n30\n").schema)


def test_a_column_of_mostly_placeholders_fits_its_own_schema(read):
    content = column("a", " ".join([*(f"{i}.5" for i in range(25)), *["pending"] * 40]))
    table = read(content)
    assert read(content, columns=table.schema).values.tolist() == table.values.tolist()
    assert said(table, "a (40)")


@pytest.mark.parametrize(
    ("feature", "cells", "values"),
    [({"unit": "k"}, "1.2k 950", [1.2, 950]), ({}, "5% 6", [0.05, 6]), ({}, "N F Y", [0, 0, 1])],
)
def test_version_1_gives_the_values_that_it_was_fitted_on(read, feature, cells, values):
    features = [{"name": "a", "fill": 0.5} | feature]
    schema = {"version": 1, "features": features, "ids": [], "unused": [], "dtype": "float32"}
    assert values == first_feature(read(column("a", cells), columns=schema))


def test_typed_durations_are_seconds_in_any_unit():
    took = pd.to_timedelta([1.5, 60], unit="s")
    for unit in ("ms", "ns"):
        pd.DataFrame({"took": took.as_unit(unit)}).to_parquet(f"{unit}.parquet")
        assert first_feature(read_table(f"{unit}.parquet")) == [1.5, 60]
    schema = {"version": 1, "features": [{"name": "took", "fill": 0}], "ids": [], "unused": [], "dtype": "float32"}
    assert first_feature(read_table("ms.parquet", columns=schema)) == [1500, 60000]


def test_columns_show_values_as_the_user_wrote_them(read):
    table = read(
        "site,share,mass,price,ok,lap,n\n"
        "North,5%,1.5 kg,-$1.2k,yes,1:05,0.1\n"
        "North,7%,2 kg,$9,no,1:10,2\n"
        ",6%,3 kg,$2k,no,1:20,3\n"
        "NORTH,6%,3 kg,$7,no,1:20,4\n"
    )
    site, *numbers = feature_columns(table.schema)
    assert (site.name, site.start, site.stop, site.categories) == ("site", 0, 2, ["(missing)", "North"])
    shown = [number.show(table.values[0, number.start].item()) for number in numbers]
    assert shown == ["5%", "1.5 kg", "-$1200", "yes", "1:05", "0.1"]


def test_the_columns_of_version_1():
    features = [{"name": "m", "fill": 2.0, "unit": "kg"}, {"name": "c", "categories": ["", "red"]}]
    mass, colour = feature_columns({"version": 1, "features": features})
    assert (mass.categories, mass.show(123456.7)) == (None, "123,457 kg")
    assert (colour.start, colour.stop, colour.categories) == (1, 3, ["(missing)", "red"])


def test_unknown_cells_count_the_rows_that_are_kept(read):
    schema = read("id,c,a\nu,red,1\nv,red,2\nw,blue,3\nx,blue,4\n").schema
    table = read("id,c,a\nu,NA,NA\nv,Green,2\nw,,3\nx,red,\n", columns=schema)
    assert table.unknown_cells == {"c": {0: "Green", 1: "(missing)"}, "a": {2: "(missing)"}}
