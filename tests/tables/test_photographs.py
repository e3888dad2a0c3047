"""Images at their full size, and their masks."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.pictures import save_images, surfaces
from torch_mcde.tables import read_table
from torch_mcde.tables.formats.pixels import read_mask
from torch_mcde.tables.masks import find_masks
from torch_mcde.tables.photographs import find_photographs


def save_mask(path, size=(64, 32), white=255):
    path.parent.mkdir(parents=True, exist_ok=True)
    mask = Image.new("L", size)
    mask.putpixel((3, 1), white)
    mask.save(path)


def test_images_keep_their_size_and_bits_and_are_turned_upright(tmp_path):
    values = np.arange(200 * 90).reshape(200, 90)
    Image.fromarray(values.astype(np.uint16)).save(tmp_path / "a.png")
    turned = Image.Exif()
    turned[274] = 6
    Image.fromarray(values.astype(np.uint8)).save(tmp_path / "b.tif", exif=turned)
    deep, upright = find_photographs(tmp_path)
    torch.testing.assert_close(deep, torch.tensor(values / 65535).float().expand(3, -1, -1))
    assert np.array_equal(upright[0], np.rot90(values.astype(np.uint8), -1))


def test_an_image_that_is_cut_off_is_named_at_once(tmp_path):
    save_images(tmp_path, surfaces(3))
    (tmp_path / "01.png").write_bytes((tmp_path / "01.png").read_bytes()[:300])
    with pytest.raises(ValueError, match=r"01\.png cannot be read"):
        find_photographs(tmp_path)


def test_shrinking_is_noted_with_its_cost(tmp_path):
    save_images(tmp_path / "large", surfaces(1, size=(500, 1260)))
    save_images(tmp_path / "small", surfaces(1))
    assert "under about 20 pixels across fades away" in " ".join(read_table(tmp_path / "large").notes)
    assert "--backbone" not in " ".join(read_table(tmp_path / "small").notes)


def test_masks_are_paired_by_name_and_folder(tmp_path):
    for folder in ("good", "crack"):
        save_images(tmp_path / "test" / folder, surfaces(2))
    images = find_photographs(tmp_path / "test", label="folder")
    save_mask(tmp_path / "truth" / "crack" / "01_mask.png", white=1)
    masks = find_masks(tmp_path / "truth", images)
    assert masks.files == {1: Path("crack/01_mask.png")}
    assert list(masks.sizes) == [1, 2, 3]  # the first crack has no mask, and must not count as sound
    assert np.argwhere(masks.read(1)).tolist() == [[1, 3]]
    assert not masks.read(3).any()

    for name, size, message in [
        ("00.png", (64, 32), "fits several images"),
        ("crack/00.png", (9, 9), "has 9 x 9 pixels"),
        ("other.png", (64, 32), "no mask is named after"),
    ]:
        save_mask(tmp_path / message / name, size)
        with pytest.raises(ValueError, match=f": .*{message}"):
            find_masks(tmp_path / message, images)
    with pytest.raises(ValueError, match="would be scored as images"):
        find_masks(tmp_path / "test" / "crack", images)


def test_a_mask_in_the_alpha_channel_or_in_16_bits():
    defect = np.arange(12).reshape(3, 4) < 5
    white = np.full((3, 4, 3), 255, np.uint8)
    for pixels in (np.dstack([white, 255 * defect.astype(np.uint8)]), np.where(defect, 65535, 5).astype(np.uint16)):
        assert (read_mask(Image.fromarray(pixels)) == defect).all()
