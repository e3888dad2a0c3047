"""Folders of images."""

import os
import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from torch_mcde.cli import run_folder
from torch_mcde.tables import read_table
from torch_mcde.tables.photographs import find_photographs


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


RAMP = np.repeat(np.linspace(0, 1, 5), 3) * np.ones((6, 1))  # five bands


@pytest.mark.parametrize(
    ("name", "dtype", "black", "white"),
    [
        ("a.png", "uint16", 0, 4000),
        ("a.tif", ">u2", 29_000, 29_400),
        ("a.pgm", "int32", 100, 1000),
        ("a.tif", "float32", 293, 297),
    ],
)
def test_a_camera_that_uses_little_of_its_range_keeps_its_contrast(name, dtype, black, white):
    pixels = black + (white - black) * RAMP
    pixels[5, 0], pixels[5, 14] = 65535, 0  # a hot and a dead pixel
    Image.fromarray(pixels.astype(dtype)).save(name)
    table = read_table(".")
    np.testing.assert_allclose(table.values[0, 0, :5], (RAMP[:5] + 0.25) / 1.5, atol=1e-6)

    Image.fromarray(np.full((6, 15), white, dtype)).save(name)
    np.testing.assert_allclose(read_table(".", columns=table.schema).values, 1.25 / 1.5, atol=1e-6)
    Image.fromarray(np.full((6, 15), 2 * white, dtype)).save(name)
    assert f"brighter than that, in parts: {name}" in " ".join(read_table(".", columns=table.schema).notes)


def test_a_released_schema_keeps_the_full_16_bits():
    Image.fromarray((4000 * RAMP).astype("uint16")).save("a.png")
    table = read_table(".", columns={"version": 2, "image": [1, 6, 15]})
    np.testing.assert_allclose(table.values[0, 0], 4000 * RAMP / 65535, atol=1e-7)


def png_of_16_bit_colours(pixels):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", pixels.shape[1], len(pixels), 16, 2, 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def tiff_of_16_bit_colours(pixels, deflate=False):
    data = pixels.astype("<u2").tobytes()
    data = zlib.compress(data) if deflate else data
    tags = {256: pixels.shape[1], 257: len(pixels), 258: 16, 259: 8 if deflate else 1, 262: 2, 273: 110, 277: 3}
    entries = b"".join(struct.pack("<HHIHH", tag, 3, 1, value, 0) for tag, value in (tags | {279: len(data)}).items())
    return b"II*\0" + struct.pack("<IH", 8, 8) + entries + bytes(4) + data


@pytest.mark.parametrize("name", ["a.png", "raw.tif", "deflated.tif"])
def test_colours_of_12_bits_keep_their_lower_byte(tmp_path, name):
    shares = np.dstack([RAMP, 1 - RAMP, RAMP / 2])
    pixels = 4000 * shares
    is_png = name.endswith("png")
    content = png_of_16_bit_colours(pixels) if is_png else tiff_of_16_bit_colours(pixels, "deflated" in name)
    (tmp_path / name).write_bytes(content)
    expected = (shares.transpose(2, 0, 1) + 0.25) / 1.5
    np.testing.assert_allclose(read_table(".").values[0], expected, atol=1e-6)
    np.testing.assert_allclose(find_photographs(tmp_path)[0], expected, atol=1e-6)
