"""Folders of images."""

import os

import numpy as np
import pytest
import torch
from PIL import Image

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
