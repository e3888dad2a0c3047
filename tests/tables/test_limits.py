"""Inputs that are too large."""

import errno
import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch

from tests.tables.samples import CLEAN, X, save
from torch_mcde.tables import read_table
from torch_mcde.tables.limits import LIMITS


@pytest.mark.parametrize("limit", LIMITS)
def test_limits(read, monkeypatch, limit):
    monkeypatch.setitem(LIMITS, limit, 8)
    with pytest.raises(ValueError, match=f"more than 8 {limit}"):
        read(CLEAN)


@pytest.mark.parametrize(("name", "content"), [("a.npy", X), ("a.npz", {"X": X})])
def test_an_array_is_refused_by_its_header(monkeypatch, name, content):
    save(name, content)
    monkeypatch.setitem(LIMITS, "values", 5)
    monkeypatch.delattr(np, "load")
    with pytest.raises(ValueError, match="more than 5 values"):
        read_table(name)


def test_a_small_file_of_a_huge_tensor():
    sparse = torch.sparse_coo_tensor([[0], [0]], [1.0], (10**7, 10**4), check_invariants=True)
    for tensor in (sparse, torch.zeros(1).bfloat16().expand(10**7, 10**4)):
        with pytest.raises(ValueError, match="values, which is the limit"):
            read_table(save("a.pt", tensor))
    assert read_table(save("a.pt", torch.tensor(X).to_sparse())).values.tolist() == X.tolist()


@pytest.mark.parametrize("nest", [lambda text: text, lambda text: [text], lambda text: {"a": 1, "b": text}])
def test_a_repeated_text_in_parquet_counts_each_time(monkeypatch, nest):
    table = pa.table({"v": np.arange(100) * 0.37, "note": [nest("x" * 1000)] * 100})
    pyarrow.parquet.write_table(table, "a.parquet", row_group_size=60)
    monkeypatch.setitem(LIMITS, "bytes", 110_000)
    assert len(read_table("a.parquet").rows) == 100
    monkeypatch.setitem(LIMITS, "bytes", 90_000)
    with pytest.raises(ValueError, match="more than 90,000 bytes"):
        read_table("a.parquet")


@pytest.mark.parametrize(
    "error",
    [
        MemoryError(),
        pa.ArrowMemoryError("malloc of size 64 failed"),
        OSError(errno.ENOMEM, os.strerror(errno.ENOMEM)),
        RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 64 bytes."),
    ],
)
def test_a_lack_of_memory_is_not_called_damage(monkeypatch, error):
    def load(*_, **__):
        raise error

    monkeypatch.setattr(np, "load", load)
    with pytest.raises(MemoryError, match=r"not enough memory to read a\.npy"):
        read_table(save("a.npy", X))
