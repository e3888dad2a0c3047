"""The array files of NumPy and PyTorch."""

import os

import numpy as np
import pytest
import torch

from tests.tables.samples import X, Y, save
from torch_mcde.tables import ReadOptions, read_table


@pytest.mark.parametrize(
    ("name", "content", "labelled"),
    [
        ("a.npy", X, False),
        ("a.npy", np.asfortranarray(X).astype(">f4"), False),
        ("a.npy", X.astype("float16"), False),
        ("a.npy", np.rec.fromarrays(X.T, names="a,b"), False),
        ("a.npz", {"X": X, "y": Y}, True),
        ("a.npz", {"embeddings": X, "labels": Y[:, None] == 1}, True),
        ("a.npz", {"X": X, "y": Y + 3}, False),
        ("a.pt", torch.tensor(X, requires_grad=True), False),
        ("a.pt", torch.tensor(X).bfloat16(), False),
        ("a.pt", (torch.tensor(X), torch.tensor(Y)), True),
        ("a.pt", {"x": torch.tensor(X), "y": torch.tensor(Y), "epoch": 3}, True),
    ],
)
def test_arrays(name, content, labelled):
    table = read_table(save(name, content))
    assert (table.values.tolist(), table.rows) == (X.tolist(), [0, 1, 2])
    assert table.labels.tolist() == Y.tolist() if labelled else table.labels is None


def test_every_column_of_an_array_is_a_feature():
    assert read_table(save("a.npy", np.arange(20))).values.tolist() == [[i] for i in range(20)]


def test_a_gap_in_an_array_is_filled_and_named():
    table = read_table(save("a.npy", np.array([[1, np.nan], [2, 4], [np.inf, 6]])))
    assert table.values.tolist() == [[1, 5], [2, 4], [1.5, 6]]
    assert "row 2 ('inf')" in " ".join(table.notes)


def test_arrays_by_name():
    save("a.npz", {"train": X, "test": X + 1, "odd": Y})
    with pytest.raises(ValueError, match="--sheet with one of: train, test"):
        read_table("a.npz")
    table = read_table("a.npz", label="odd", options=ReadOptions(sheet="test"))
    assert (table.values.tolist(), table.labels.tolist()) == ((X + 1).tolist(), Y.tolist())


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", np.array([Trap()]), "never unpickled"),
        ("a.npz", {"X": np.array([Trap()])}, "never unpickled"),
        ("a.pt", Trap(), "never unpickled"),
        ("a.pt", [1, 2], "no tensor"),
        ("a.npy", X * 1j, "complex"),
        ("a.npy", X[:0], r"shape \(0, 2\)"),
        ("a.npy", np.full((3, 8, 8), np.nan), "image 0 holds NaN"),
        ("a.npz", {"X": X, "y": Y[:2]}, "3 rows, but 2 labels"),
    ],
)
def test_refused_arrays(name, content, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(name, content))
    assert os.listdir() == [name]


def test_arrays_of_images():
    pixels = np.random.default_rng(0).integers(0, 256, (4, 8, 6, 3), dtype="uint8")
    table = read_table(save("a.npy", pixels))
    assert torch.equal(table.values, torch.tensor(pixels).permute(0, 3, 1, 2) / 255)
    assert read_table(save("grey.npy", pixels[..., 0])).values.shape == (4, 1, 8, 6)
    for name, message in [("grey.npy", r"takes \[3, 8, 6\]"), (save("rows.npy", X), "takes images")]:
        with pytest.raises(ValueError, match=message):
            read_table(name, columns=table.schema)
