"""scores.csv."""

import csv

import pytest
import torch

from tests.tables.samples import text
from torch_mcde.tables import write_scores


def test_scores_lead_back_and_hold_no_formula(read, tmp_path):
    ids = ["=1+1", "@SUM(A1)", "-2+3", "-5", 'a,"b"\nc', "Zoë"]
    table = read(text([["score", "=x", "a", "y"], *([x, x, i, i % 2] for i, x in enumerate(ids))]), "y")
    path, scores = tmp_path / "scores.csv", torch.arange(6) - 2.5
    write_scores(path, table, scores, scores > 2, {"reason": ["+a"] * 6})
    with path.open(encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["row", "input score", "'=x", "score", "anomaly", "label", "reason"]
    assert rows[0] == ["2", "'=1+1", "'=1+1", "-2.5", "0", "0", "'+a"]
    assert rows[5] == ["7", "Zoë", "Zoë", "2.5", "1", "1", "'+a"]
    assert [row[1] for row in rows[1:5]] == ["'@SUM(A1)", "'-2+3", "-5", 'a,"b"\nc']


def test_a_failed_write_keeps_the_earlier_scores(read, tmp_path):
    class Unwritable:
        def __str__(self):
            raise OSError("No space left on device")

    table, path = read("a\n1\n2\n"), tmp_path / "scores.csv"
    path.write_text("earlier")
    with pytest.raises(OSError, match="No space"):
        write_scores(path, table, torch.ones(2), torch.ones(2), {"more": [1, Unwritable()]})
    with pytest.raises(ValueError, match="3 values for 2 rows"):
        write_scores(path, table, torch.ones(3), torch.ones(2))
    assert path.read_text() == "earlier"
    assert sorted(file.name for file in tmp_path.iterdir()) == ["file.csv", "scores.csv"]
