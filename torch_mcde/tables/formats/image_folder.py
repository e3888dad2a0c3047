"""A folder of images."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from PIL import Image, ImageOps

from torch_mcde.tables.limits import LIMITS, check_limit
from torch_mcde.tables.phrases import listing
from torch_mcde.tables.raw import RawTable
from torch_mcde.tables.request import Request

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".pgm", ".ppm"}
_HIDDEN_PREFIXES = (".", "__MACOSX")
_LARGEST_SIDE = 64
_GREY_CHANNELS = 1
_COLOUR_CHANNELS = 3

# How the names of Pillow's modes start: one bit, 8 bits, integers and floats.
_GREY_MODES = ("1", "L", "I", "F")
_WHITE_IN_8_BITS = 255
_WHITE_IN_16_BITS = 65535


def read_image_folder(folder: Path, request: Request, notes: list[str]) -> RawTable:
    """Read the images at any depth of a folder. The columns are each one's `file`, and the `folder` that it is in."""
    files = _image_files(folder, notes)
    shape = _common_shape(folder, files)
    if request.schema and "image" in request.schema:
        shape = request.schema["image"]
    check_limit("values", len(files) * math.prod(shape))

    channels, height, width = shape
    images = np.empty((len(files), channels, height, width), np.float32)
    for row, file in enumerate(files):
        with _open_image(folder, file) as image:
            images[row] = _pixels(image, channels, height, width)
    kind = "grey" if channels == _GREY_CHANNELS else "colour"
    notes.append(f"Images were read in {kind}, at {width} x {height} pixels.")

    columns = {
        "file": _name_column([file.as_posix() for file in files]),
        "folder": _name_column([file.parent.name for file in files]),
    }
    return RawTable(columns=columns, rows=np.arange(len(files)), images=images)


def _image_files(folder: Path, notes: list[str]) -> list[Path]:
    """Return the paths of the images that are not hidden, relative to the folder and in order."""
    files = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    visible = sorted(file for file in files if not _is_hidden(file))
    images = [file for file in visible if file.suffix.lower() in _SUFFIXES]
    others = [file for file in visible if file.suffix.lower() not in _SUFFIXES]
    if others:
        notes.append(f"Not scored, as not images: {listing(others)}.")
    if not images:
        raise ValueError("it holds no images. To read a table, name the file itself.")
    return images


def _is_hidden(file: Path) -> bool:
    return any(part.startswith(_HIDDEN_PREFIXES) for part in file.parts)


@contextlib.contextmanager
def _open_image(folder: Path, file: Path) -> Iterator[Image.Image]:
    """Open an image, and name it if it turns out to be damaged."""
    try:
        with Image.open(folder / file) as image:
            yield image
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"the image {file} cannot be read ({error}). Mend or remove it.") from error


def _common_shape(folder: Path, files: list[Path]) -> list[int]:
    """Return channels, height and width. Images stay grey if all are, and keep a small size if all share it."""
    sizes = set()
    channels = _GREY_CHANNELS
    for file in files:
        with _open_image(folder, file) as image:
            sizes.add((image.height, image.width))
            if not image.mode.startswith(_GREY_MODES):
                channels = _COLOUR_CHANNELS

    side = _LARGEST_SIDE
    if len(files) * _COLOUR_CHANNELS * side**2 > LIMITS["values"]:
        side //= 2
    if len(sizes) == 1:
        height, width = sizes.pop()
        if max(height, width) <= side:
            return [channels, height, width]
    return [channels, side, side]


def _pixels(image: Image.Image, channels: int, height: int, width: int) -> np.ndarray:
    """Return the image upright, on white, at this size, and from 0 to 1."""
    image = ImageOps.exif_transpose(image)
    if image.mode.startswith(("I", "F")):  # 16-bit or floating-point grey, which a conversion to 8 bits would clip
        white = _WHITE_IN_16_BITS if image.mode.startswith("I") else 1
        grey = image.convert("F").resize((width, height), Image.Resampling.BILINEAR)
        return np.asarray(grey) / white

    if image.has_transparency_data:
        background = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(background, image.convert("RGBA"))
    image = image.convert("L" if channels == _GREY_CHANNELS else "RGB")
    image = image.resize((width, height), Image.Resampling.BILINEAR)
    channels_last = np.atleast_3d(np.asarray(image))
    return channels_last.transpose(2, 0, 1) / _WHITE_IN_8_BITS


def _name_column(names: list[str]) -> pa.ChunkedArray:
    """Return file names as a column. Bytes that are not UTF-8, which Arrow refuses, are written as escapes."""
    return pa.chunked_array([[name.encode(errors="backslashreplace").decode() for name in names]])
