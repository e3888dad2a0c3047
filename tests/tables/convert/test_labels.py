"""Which labels mark an anomaly."""

import pytest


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
        "neg pos",
        "ok nok",
        "normal subnormal",
        "1 -1",
        " x",
        "- KERNDTLB",
        "- +",
        "none dos",
    ],
)
def test_label_spellings(read, pair):
    normal, odd = pair.split(" ")
    table = read(f"a,Is Odd\n5,{normal}\n2,{odd}\n3,{normal}\n", "is_odd")
    assert (table.names, table.labels.tolist()) == (["a"], [0, 1, 0])


@pytest.mark.parametrize(
    "cells",
    [
        ("2", "4", "2"),
        ("B", "M", "B"),
        ("-1", "1", "-1"),
        ("0", "1", ""),
        ("0", "1", "-"),
        ("-", "dent", ""),
        ("-", "good", "-"),
        ("N", "F", "N"),
        ("O", "X", "O"),
        ("normal", "dent", "nromal"),
        ("good", "dent", "unknown"),
    ],
)
def test_unclear_labels(read, cells):
    content = "a,y\n5,{}\n2,{}\n3,{}\n".format(*cells)
    with pytest.raises(ValueError, match="--anomaly-value"):
        read(content, "y")
    assert read(content, "y", anomaly_value=[cells[1]]).labels.tolist() == [0, 1, 0]


def test_yes_may_mean_normal(read):
    with pytest.raises(ValueError, match="--anomaly-value"):
        read("a,is_normal\n5,1\n2,0\n3,1\n", "is_normal")


def test_labels_without_a_header(read):
    table = read('1.5,2,"o"\n3,4,"n"\n5,1,"n"\n')
    assert (table.values.tolist(), table.labels.tolist()) == ([[1.5, 2], [3, 4], [5, 1]], [1, 0, 0])
    assert read("1.5,1\n3,0\n", "2").labels.tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"no column 'y'. Its columns are: column 1, column 2"):
        read("1.5,1\n3,0\n", "y")
