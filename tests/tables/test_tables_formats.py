"""Parquet, arrays and images."""

import decimal
import os

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from torch_mcde.tables import ReadOptions, read_table

X = np.array([[0, 1.5], [1, 2.5], [2, 0.25]])
Y = np.array([0, 0, 1])


@pytest.fixture(autouse=True)
def _workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(name, content):
    if name.endswith(".pt"):
        torch.save(content, name)
    elif name.endswith(".npz"):
        np.savez_compressed(name, **content)
    else:
        np.save(name, content)
    return name


def test_parquet_types():
    frame = pd.DataFrame(
        {
            "account_id": [2**60 + 1, 2**60 + 3, 5, 6],
            "when": pd.date_range("2024-01-01", periods=4, tz="UTC"),
            "count": pd.array([1, None, 3, 9], "Int64"),
            "price": [decimal.Decimal(x) for x in ("1.125", "2.250", "3.375", "4.500")],
            "local": ["0,5", "1,5", None, "2,5"],
            "ok": [True, False, True, True],
            "kind": pd.Categorical(["a", "b", "a", "b"]),
            "vector": [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0], [7.0, 8.0]],
            "tags": [["x"], [], ["x", "y"], None],
            "nothing": None,
            "y": [False, False, True, False],
        },
        index=[9, 4, 7, 2],
    )
    frame.to_parquet("a.parquet")
    table = read_table("a.parquet", label="y")
    assert table.names == ["count", "price", "local", "ok", "kind=a", "kind=b", "vector[0]", "vector[1]"]
    assert table.values[:2].tolist() == [[1, 1.125, 0.5, 1, 1, 0, 1, 2], [3, 2.25, 1.5, 0, 0, 1, 3, 4]]
    assert table.ids["account_id"][0] == str(2**60 + 1)
    assert table.ids["__index_level_0__"] == ["9", "4", "7", "2"]
    assert (table.rows, table.labels.tolist()) == ([0, 1, 2, 3], [0, 0, 1, 0])
    assert all(name in " ".join(table.notes) for name in frame.columns)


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


def test_an_array_with_an_empty_column_fits_its_own_schema():
    table = read_table(save("a.npy", np.insert(X, 1, np.nan, axis=1)))
    assert read_table("a.npy", columns=table.schema).values.tolist() == X.tolist()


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


def test_arrays_of_images():
    pixels = np.random.default_rng(0).integers(0, 256, (4, 8, 6, 3), dtype="uint8")
    table = read_table(save("a.npy", pixels))
    assert torch.equal(table.values, torch.tensor(pixels).permute(0, 3, 1, 2) / 255)
    assert read_table(save("grey.npy", pixels[..., 0])).values.shape == (4, 1, 8, 6)
    for name, message in [("grey.npy", r"takes \[3, 8, 6\]"), (save("rows.npy", X), "takes images")]:
        with pytest.raises(ValueError, match=message):
            read_table(name, columns=table.schema)


def test_a_folder_of_images(tmp_path):
    for name in ("good", "scratch"):
        (tmp_path / name).mkdir()
    Image.new("L", (8, 8), 51).save("good/a.PNG")
    Image.new("I;16", (8, 8), 13107).save("good/b.png")
    upright = Image.Exif()
    upright[0x0112] = 6  # stored on its side
    Image.fromarray(np.repeat(np.uint8([255, 0]), 32).reshape(8, 8)).save("scratch/c.png", exif=upright)
    (tmp_path / "notes.txt").touch()
    (tmp_path / "good/._a.png").touch()
    table = read_table(".", label="folder")
    assert table.values.shape == (3, 1, 8, 8)
    assert table.values.mean((1, 2, 3)).tolist() == pytest.approx([0.2, 0.2, 0.5])
    assert table.values[2, 0, 0].tolist() == [0] * 4 + [1] * 4
    assert table.ids == {"file": ["good/a.PNG", "good/b.png", "scratch/c.png"]}
    assert table.labels.tolist() == [0, 0, 1]
    assert "notes.txt" in table.notes[0]

    Image.new("RGBA", (200, 100), (0, 0, 0, 0)).save("scratch/d.png")
    assert read_table(".").values.shape == (4, 3, 64, 64)
    assert torch.equal(read_table(".", columns=table.schema).values[3], torch.ones(1, 8, 8))
    os.truncate("scratch/d.png", 60)
    with pytest.raises(ValueError, match=r"d\.png cannot be read"):
        read_table(".")
