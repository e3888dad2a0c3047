"""Folders of images."""

import os
import struct

import numpy as np
import pytest
import torch
from PIL import Image

from torch_mcde.cli import run_folder
from torch_mcde.tables import read_table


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


@pytest.mark.parametrize("name", ["a.tif", "a.png"])
@pytest.mark.parametrize("mode", ["L", "RGBA", "I;16"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, -1), (8, 1)])
def test_an_image_is_turned_before_its_size_is_taken(name, mode, orientation, turns):
    pixels = np.arange(24, dtype=np.uint8).reshape(4, 6) * 10
    image = Image.fromarray(pixels * np.uint16(257)) if mode == "I;16" else Image.fromarray(pixels).convert(mode)
    exif = Image.Exif()
    exif[0x0112] = orientation
    image.save(name, exif=exif)
    np.testing.assert_allclose(read_table(".").values[0, 0] * 255, np.rot90(pixels, turns), atol=1e-3)


@pytest.mark.parametrize(
    ("dtype", "low", "high", "expected"),
    [
        ("float32", 0.25, 0.5, [0.25, 0.5]),
        ("float32", 51, 204, [0.2, 0.8]),
        ("float32", -10, 30, [0, 1]),
        ("int32", 13107, 65535, [0.2, 1]),
        ("int32", 250_000, 1_000_000, [0.25, 1]),
        ("int32", 2**29, 3 * 2**29, [0.25, 0.75]),
    ],
)
def test_images_of_32_bits_share_a_range_that_the_schema_keeps(dtype, low, high, expected):
    Image.fromarray(np.full((4, 4), low, dtype)).save("a.tif")
    Image.fromarray(np.full((4, 4), high, dtype)).save("b.tif")
    table = read_table(".")
    assert table.values.mean((1, 2, 3)).tolist() == pytest.approx(expected)
    os.remove("b.tif")
    assert torch.equal(read_table(".", columns=table.schema).values, table.values[:1])


def test_unsigned_32_bits(tmp_path):
    Image.fromarray(np.uint32([[2**30, 3 * 2**30]]).view(np.int32)).save("a.tif")
    signed, unsigned = (struct.pack("<HHIH", 339, 3, 1, sample_format) for sample_format in (2, 1))
    (tmp_path / "a.tif").write_bytes((tmp_path / "a.tif").read_bytes().replace(signed, unsigned))
    assert read_table(".").values.flatten().tolist() == [0.25, 0.75]


@pytest.mark.parametrize("out", [".", "runs/first", "results"])
def test_the_report_of_a_run_is_left_out(tmp_path, out):
    for folder in (out, "scans"):
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        Image.new("L", (8, 8)).save(tmp_path / folder / run_folder.PICTURE)
    (tmp_path / out / run_folder.SUMMARY).write_text('{"format_version": 1}')
    assert read_table(".").ids == {"file": ["scans/report.png"]}
