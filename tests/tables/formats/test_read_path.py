"""Choosing a file's reader, and files that no reader can take."""

import json
import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch

from tests.tables.samples import X, save
from torch_mcde.tables import read_table
from torch_mcde.tables.arrow import from_arrow
from torch_mcde.tables.formats import READERS


def test_a_format_needs_only_its_entry(read, monkeypatch):
    def read_json(path, request, notes):
        return from_arrow(pa.table(json.loads(path.read_text())), notes)

    monkeypatch.setitem(READERS, ".json", read_json)
    table = read('{"mass": [1.5, 2], "y": [0, 1]}', "y", name="file.json")
    assert table.values.tolist() == [[1.5], [2]]
    assert table.labels.tolist() == [0, 1]


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.pt", "a.xlsx", "a.parquet", "a.csv.gz"])
@pytest.mark.parametrize("share", [0, 0.02, 0.5, 0.95])
def test_cut_off_files(name, share):
    x = np.random.default_rng(0).normal(size=(100, 2))
    frame = pd.DataFrame(x, columns=["a", "b"])
    writers = {"a.xlsx": frame.to_excel, "a.parquet": frame.to_parquet, "a.csv.gz": frame.to_csv}
    writers.get(name, lambda name: save(name, {"a.npy": x, "a.npz": {"X": x}, "a.pt": torch.tensor(x)}[name]))(name)
    os.truncate(name, int(share * os.path.getsize(name)))
    with pytest.raises(ValueError, match=f"{name}: it is (cut off|damaged|empty)"):
        read_table(name)


def test_damage_inside_a_file_names_it():
    pd.DataFrame(X, columns=["a", "b"]).to_parquet("a.parquet")
    for name in ("a.parquet", save("a.npy", X)):
        with open(name, "r+b") as file:
            file.seek(10)
            file.write(b"(" * 30)
        with pytest.raises(ValueError, match=f"{name}: it is .*damaged"):
            read_table(name)


def test_other_formats_and_absent_files(tmp_path):
    (tmp_path / "a.xls").touch()
    with pytest.raises(ValueError, match="Save it as CSV"):
        read_table("a.xls")
    with pytest.raises(FileNotFoundError):
        read_table("absent.parquet")
