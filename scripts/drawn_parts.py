"""Draw brushed metal plates, some with a defect, and the masks of those. The manual's picture comes from them.

python scripts/drawn_parts.py FOLDER   # writes FOLDER/train, FOLDER/today and FOLDER/masks
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter

DEFECTS = ("crack", "dent", "stain")
_SHADES = {"crack": -70, "dent": -55, "stain": -35}  # grey levels
_BLURS = {"crack": 0.7, "dent": 1.5, "stain": 6}  # pixels
_CRACK_STEPS = 14


def draw_plate(rng: np.random.Generator, size: tuple[int, int], defect: str | None) -> tuple[Image.Image, Image.Image]:
    """Return a plate of this width and height, whose grain, light and two holes vary, and the mask of its defect."""
    width, height = size
    grain = Image.fromarray(rng.normal(size=(height, max(width // 40, 2))).astype(np.float32))
    grey = 150 + rng.normal(0, 8) + 6 * np.asarray(grain.resize(size, Image.Resampling.BICUBIC))
    grey += np.linspace(-1, 1, width) * rng.normal(0, 12) + 3 * rng.standard_normal((height, width), np.float32)

    mask = _defect_mask(rng, size, defect)
    if defect is not None:
        grey += _SHADES[defect] * np.asarray(mask.filter(ImageFilter.GaussianBlur(_BLURS[defect])), float) / 255
    plate = Image.fromarray(grey.clip(0, 255).astype(np.uint8))
    for place in (0.1, 0.9):
        centre = np.array([place * width, height / 2]) + rng.normal(0, 3, 2)
        ImageDraw.Draw(plate).circle(tuple(centre), min(size) / 14, fill=30, outline=200, width=3)
    return plate, mask


def _defect_mask(rng: np.random.Generator, size: tuple[int, int], defect: str | None) -> Image.Image:
    mask = Image.new("L", size)
    pen = ImageDraw.Draw(mask)
    centre = rng.uniform(0.25, 0.75, 2) * size
    if defect == "crack":
        angles = rng.uniform(0.6, 2.5) + rng.normal(0, 0.5, _CRACK_STEPS)
        path = centre + 6 * np.stack([np.cos(angles), np.sin(angles)], axis=1).cumsum(0)
        pen.line(path.flatten().tolist(), fill=255, width=2)
    elif defect is not None:
        pen.circle(tuple(centre), 6 if defect == "dent" else 22, fill=255)
    return mask


def draw_folders(folder: Path, size: tuple[int, int], *, train: int, good: int, each_defect: int) -> None:
    """Write so many sound plates to train/ and to today/good/, and so many of each defect to today/ and masks/."""
    rng = np.random.default_rng(0)
    plan: list[tuple[str, str | None, int]] = [("train", None, train), ("today/good", None, good)]
    plan += [(f"today/{defect}", defect, each_defect) for defect in DEFECTS]
    for subfolder, defect, count in plan:
        for number in range(count):
            plate, mask = draw_plate(rng, size, defect)
            _save(plate, folder / subfolder / f"{number:04}.jpg")
            if defect is not None:
                _save(mask, folder / "masks" / defect / f"{number:04}.png")


def _save(image: Image.Image, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    image.save(path, quality=92)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    draw_folders(parser.parse_args().folder, (1260, 500), train=120, good=30, each_defect=4)
