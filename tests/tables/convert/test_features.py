"""The features' values: gaps, bad cells and precision."""

import pyarrow as pa
import pytest
import torch

from tests.tables.samples import HEADER, ROWS, check_sample, said
from torch_mcde.tables import ReadOptions
from torch_mcde.tables.arrow import from_arrow
from torch_mcde.tables.convert import to_table
from torch_mcde.tables.request import Request


def test_columns_in_memory_give_the_table_of_their_file():
    columns = pa.table({name: [row[position] for row in ROWS] for position, name in enumerate(HEADER)})
    request = Request(label="fraud", schema=None, options=ReadOptions())
    check_sample(to_table(from_arrow(columns, []), request, []))


@pytest.mark.parametrize("cell", ["about 2", "inf", "1e999", "5k", "1.2.3"])
@pytest.mark.parametrize("place", [0, 2, 4])
def test_one_bad_cell_is_named_and_filled(read, cell, place):
    cells = ["1", "2", "4", "5"]
    cells.insert(place, cell)
    table = read("a,b\n" + "".join(f"{x},{i}\n" for i, x in enumerate(cells)))
    assert table.values[:, 0].tolist() == [3 if x == cell else float(x) for x in cells]
    assert said(table, f"row {place + 2} ({cell!r})")


def test_a_row_with_no_values_is_named(read):
    table = read("id,day,a\nx,2024-01-01,1\ny,2024-01-02,NA\nz,2024-01-03,3\n")
    assert (table.rows, table.ids["id"]) == ([2, 4], ["x", "z"])
    assert said(table, "Not scored, as empty in every column that is used: row 3")


@pytest.mark.parametrize(
    ("cells", "dtype"),
    [
        ([0.1, 0.123456789012, 5.5], torch.float32),
        ([1e-8, 3e-8, 2e-8], torch.float32),
        ([16777217, 3, 5], torch.float64),
        ([52.520008, 52.520011, 52.520019], torch.float64),
        ([1e300, 1.5, 2.5], torch.float64),
        ([1e-60, 3e-60, 2e-60], torch.float64),
    ],
)
def test_precision(read, cells, dtype):
    values = read("a\n" + "\n".join(map(str, cells))).values
    assert values.dtype == dtype
    assert torch.equal(values[:, 0], torch.tensor(cells, dtype=dtype))
