"""The reader as a whole: its options and its refusals."""

import subprocess
import sys

import pytest

from tests.tables.samples import CLEAN


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        (",,\n,,\n", "it is empty"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "last row, 4, has 2 of 3 fields. Is the file cut off"),
        ("a,b,c\n1,2,3\n4,5\n7,8,9\n2,1,1\n1,2", "last row, 6, has 2 of 3 fields"),
        ("id,a,b\nA-1,2,3\nA-2,5,6\nA-3,1,1\nA-4", "cut off"),
        ("red\nblue\nred\nblue\n", "names or data. Give --header-row"),
        ("1,2,3\n0.5,4,1\n2,1.5,7\n", "names or data. Give --header-row"),
        ("id,a,b\nx,2,3\ny,5,6\nz,8", "cut off"),
        ('a,b\n1,"x"\n2,"y', "quote in row 3 is not closed"),
        ('a,b\n1,"x\n2,y\n3,"z"\n', "quote in row 2 is not closed"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "row 3 has more than the 2 fields"),
        ("a,b\n1,5,2\n3,5,4\n", "row 2 has more than the 2 fields"),
        ("a,b\n1,2,3\n4,5\n6,7\n", "row 2 has more than the 2 fields"),
        ("a;b\n1.234;5\n2.500;7\n", "'1.234' in row 2 of a may be a fraction or thousands. Give --decimal"),
        ("a\tb\n1,234\t5\n2,500\t7\n", "--decimal"),
        ("name\nAda\nBo\nCy\n", "no column of numbers or categories"),
        (bytes(range(256)) * 4, "not text"),
        (CLEAN.encode("utf-16")[:-1], "cut off"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(ValueError, match=f"file.csv: .*{message}"):
        read(content)


def test_options_overrule_guesses(read):
    assert read("a;b\n1.250;5\n2.500;7\n", decimal=",").values[:, 0].tolist() == [1250, 2500]
    assert read("a;b\n1.250;5\n2.500;7\n", decimal=".").values[:, 0].tolist() == [1.25, 2.5]
    assert read("вес\n1\n2\n".encode("cp1251"), encoding="cp1251").names == ["вес"]
    assert read("a:b\n1:2\n3:4\n", separator=":").values.tolist() == [[1, 2], [3, 4]]
    assert read("Pumps\n10,5\n1,2\n3,4\n", header_row=2, separator=",").names == ["10", "5"]
    assert read("0,1\n0.5,2\n", header_row=0).rows == [1, 2]
    table = read("id,a,b\n7,01,2\n3,3,4\n", id_column=["A"], feature_column=["id"])
    assert (table.names, table.ids) == (["id", "b"], {"a": ["01", "3"]})
    with pytest.raises(ValueError, match="both --id-column and --feature-column"):
        read("a,b\n1.5,2\n3,4\n", id_column=["a"], feature_column=["A"])
    for option, value in [("encoding", "x"), ("separator", "ab"), ("decimal", ";"), ("header_row", 99)]:
        with pytest.raises(ValueError, match="--" + option.replace("_", "-")):
            read(CLEAN, **{option: value})


def test_the_package_does_not_load_the_reader():
    code = "import sys, torch_mcde; print({'pandas', 'pyarrow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
