"""Images, from a folder or from an array, as (N, C, H, W)."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from PIL import Image, ImageOps

from torch_mcde.tables.table import LIMITS, SCHEMA_VERSION, Frame, Table, check_size, listing

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
_SIDE = 64


def _pixels(image: Image.Image, channels: int, height: int, width: int) -> np.ndarray:
    """Return the image upright, on white, at this size, and from 0 to 1."""
    image = ImageOps.exif_transpose(image)
    if image.mode[0] in "IF":  # 16-bit or floating-point grey, which a conversion to 8 bits would clip
        grey = np.asarray(image.convert("F").resize((width, height), Image.Resampling.BILINEAR))
        return grey / (65535 if image.mode[0] == "I" else 1)
    if image.has_transparency_data:
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("L" if channels == 1 else "RGB").resize((width, height), Image.Resampling.BILINEAR)
    return np.atleast_3d(np.asarray(image)).transpose(2, 0, 1) / 255


def read_folder(folder: Path, shape: list[int] | None, notes: list[str]) -> tuple[np.ndarray, Frame]:
    """Return the images at any depth of a folder, with each one's file and the name of the folder that it is in."""
    found = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    files = sorted(path for path in found if not any(part.startswith((".", "__MACOSX")) for part in path.parts))
    if others := [path for path in files if path.suffix.lower() not in _SUFFIXES]:
        notes.append(f"Not scored, as not images: {listing(others)}.")
    if not (files := [path for path in files if path.suffix.lower() in _SUFFIXES]):
        raise ValueError("it holds no images. To read a table, name the file itself.")
    try:
        sizes, colour = set(), False
        for path in files:
            with Image.open(folder / path) as image:
                sizes.add(image.size[::-1])
                colour |= image.mode[0] not in "1LIF"
        side = _SIDE if len(files) * 3 * _SIDE**2 <= LIMITS["values"] else _SIDE // 2
        size = min(sizes) if len(sizes) == 1 and max(min(sizes)) <= side else (side, side)
        shape = shape or [3 if colour else 1, *size]
        check_size(values=len(files) * int(np.prod(shape)))
        pixels = np.empty((len(files), *shape), np.float32)
        for row, path in enumerate(files):
            with Image.open(folder / path) as image:
                pixels[row] = _pixels(image, *shape)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"the image {path} cannot be read ({error}). Mend or remove it.") from error
    notes.append(f"Images were read in {'grey' if shape[0] == 1 else 'colour'}, at {shape[2]} x {shape[1]} pixels.")
    texts = {"file": [path.as_posix() for path in files], "folder": [path.parent.name for path in files]}
    columns = {
        name: pa.chunked_array([[text.encode(errors="backslashreplace").decode() for text in column]])
        for name, column in texts.items()
    }
    return pixels, Frame(columns=columns, rows=np.arange(len(files)))


def image_table(x: np.ndarray, frame: Frame, labels: torch.Tensor | None, schema: Any, notes: list[str]) -> Table:
    """Return the table of an array of images, whose channels come first, last or not at all."""
    x = x[:, None] if x.ndim == 3 else x.transpose(0, 3, 1, 2) if x.shape[3] <= 4 < x.shape[1] else x
    values = torch.from_numpy(np.ascontiguousarray(x, np.float32))
    if x.dtype == np.uint8:
        values /= 255
        notes.append("Pixel values were divided by 255.")
    if not (finite := values.isfinite().flatten(1).all(1)).all():
        raise ValueError(f"image {int(finite.int().argmin())} holds NaN or infinity.")
    shape = list(values.shape[1:])
    if schema and schema["image"] != shape:
        raise ValueError(f"its images have the shape {shape}, but the saved run takes {schema['image']}.")
    return Table(
        values=values,
        names=[str(index) for index in range(values[0].numel())],
        labels=labels,
        rows=frame.rows.tolist(),
        ids={"file": frame.columns["file"].to_pylist()} if "file" in frame.columns else {},
        notes=notes,
        schema={"version": SCHEMA_VERSION, "image": shape},
    )
