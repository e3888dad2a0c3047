"""How a row's own values and the expected ones are written."""

import numpy as np
import pytest

from torch_mcde.report.histogram import histogram_limit
from torch_mcde.report.html import listing
from torch_mcde.report.reasons import expected_value, own_value
from torch_mcde.tables import read_table
from torch_mcde.tables.schema import feature_columns


def first_cell(tmp_path, cells):
    """Return the arguments that name the first cell of a column."""
    (tmp_path / "a.csv").write_text("\n".join(["value,other", *(f"{cell},0.{n}" for n, cell in enumerate(cells))]))
    table = read_table(tmp_path / "a.csv")
    return feature_columns(table.schema)[0], table, 0, table.values[0].numpy()


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        (["52.520008", "13.4", "-7.1"], "52.520008"),
        (["1234567.89", "13.4", "9000000.5"], "1,234,567.89"),  # which float32 cannot hold
        (["0.12573022109339329", "0.5", "0.7"], "0.1257302210933933"),
        (["1.234567e-9", "2e-9", "7e-9"], "1.234567e-09"),
        (["5.300001%", "7%", "1%"], "5.300001%"),
        (["-$123456.78", "$5.10", "$9"], "-$123,456.78"),
        (["1.1k", "2k", "7"], "1100"),
        (["1:05.125", "1:10", "2:00"], "1:05.125"),
        (["-0.0", "1.5", "2"], "0"),
    ],
)
def test_a_value_has_the_files_digits(cells, shown, tmp_path):
    assert own_value(*first_cell(tmp_path, cells)) == shown


def test_an_array_in_float32_shows_no_noise(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[9.7, 1], [0.3, 2], [5.1, 7]], np.float32))
    table = read_table(tmp_path / "a.npy")
    assert own_value(feature_columns(table.schema)[0], table, 0, table.values[0].numpy()) == "9.7"


@pytest.mark.parametrize(
    ("cells", "expected", "shown"),
    [
        (["9.1", "5", "4"], 5.0312345, "5.0312"),
        (["52.52", "52.520301", "52.520309"], 52.5203041234, "52.5203"),
        (["52.520008", "52.520001", "52.520002"], 52.52000123456, "52.5200012"),
        (["1700000.25", "1700000.01", "1700000.02"], 1700000.01234, "1,700,000.01"),
        (["0.1", "0.5", "0.9"], float(np.float32(0.1)) + 1e-8, "0.1"),
    ],
)
def test_an_expected_value_has_the_digits_that_show_the_difference(cells, expected, shown, tmp_path):
    assert expected_value(*first_cell(tmp_path, cells), expected) == shown


def test_only_the_longest_texts_are_cut_to_keep_the_page_small(monkeypatch):
    monkeypatch.setattr(listing, "_ID_CHARACTERS", 100)
    assert listing._longest_affordable([10, 500, 20, 40]) == 35
    assert listing._longest_affordable([10, 70, 20]) >= 70
    assert listing._cell("abcdefghij", 5) == "ab…ij"


@pytest.mark.parametrize("changed", [5, 20, 80])
def test_many_changes_in_a_constant_column_do_not_squeeze_the_histogram(changed):
    scores = np.r_[np.linspace(3, 7, 100 - changed), np.full(changed, 5e23)]
    assert 7 < histogram_limit(scores, threshold=7.0) < 30
